"""Every service of the daemon, in the order in which they start."""

from genroutd.daemon.doctor import Doctor
from genroutd.daemon.interfaces import Interfaces
from genroutd.daemon.metrics import Metrics
from genroutd.daemon.peers import Peers
from genroutd.daemon.service import Service
from genroutd.daemon.trace import Tracer

SERVICES: tuple[type[Service], ...] = (
    Interfaces,
    Peers,
    Tracer,
    Doctor,
    Metrics,
)
