"""Moves users' packets between the TUN device, the data port and the router."""

from genroutd.daemon.datapath.path import DataPath
from genroutd.daemon.datapath.tun import Tun

__all__ = ["DataPath", "Tun"]
