"""The real routers in virtual time. The names here are public, as docs/api.md describes them."""

from genroutd.core.base.settings import Settings
from genroutd.sim.links import LinkSpec
from genroutd.sim.load.trial import Traffic
from genroutd.sim.report import PacketRecord, Report
from genroutd.sim.simulation import simulate
from genroutd.topology.demands import Demand, load_demands

__all__ = [
    "Demand",
    "LinkSpec",
    "PacketRecord",
    "Report",
    "Settings",
    "Traffic",
    "load_demands",
    "simulate",
]
