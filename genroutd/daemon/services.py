"""Every service of the daemon, in the order in which they start."""

from genroutd.daemon.battery import Battery
from genroutd.daemon.distance import Distance
from genroutd.daemon.doctor import Doctor
from genroutd.daemon.gateways import Gateways
from genroutd.daemon.interfaces import Interfaces
from genroutd.daemon.metrics import Metrics
from genroutd.daemon.multicast import Multicast
from genroutd.daemon.peers import Peers
from genroutd.daemon.policy import Policy
from genroutd.daemon.pricing import Ledger
from genroutd.daemon.service import Service
from genroutd.daemon.trace import Tracer

SERVICES: tuple[type[Service], ...] = (
    Interfaces,
    Gateways,
    Peers,
    Multicast,
    Distance,
    Policy,
    Battery,
    Ledger,
    Tracer,
    Doctor,
    Metrics,
)
