"""The real routers in virtual time. The names here are public, as docs/api.md describes them."""

from genroutd.core.base.settings import Settings
from genroutd.sim.links import LinkSpec
from genroutd.sim.report import PacketRecord, Report
from genroutd.sim.simulation import simulate

__all__ = ["LinkSpec", "PacketRecord", "Report", "Settings", "simulate"]
