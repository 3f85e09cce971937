"""Every service of the daemon, in the order in which they start."""

from genroutd.daemon.services.access import Access
from genroutd.daemon.services.battery import Battery
from genroutd.daemon.services.distance import Distance
from genroutd.daemon.services.doctor.service import Doctor
from genroutd.daemon.services.exit import Exit
from genroutd.daemon.services.host.service import HostRouting
from genroutd.daemon.services.interfaces import Interfaces
from genroutd.daemon.services.mapping.service import Mapper
from genroutd.daemon.services.members import Members
from genroutd.daemon.services.metrics import Metrics
from genroutd.daemon.services.multicast import Multicast
from genroutd.daemon.services.names.service import Names
from genroutd.daemon.services.peers.service import Peers
from genroutd.daemon.services.policy import Policy
from genroutd.daemon.services.pricing import Ledger
from genroutd.daemon.services.rates import Rates
from genroutd.daemon.services.service import Service
from genroutd.daemon.services.trace import Tracer

SERVICES: tuple[type[Service], ...] = (
    Members,
    Access,
    Rates,
    Interfaces,
    HostRouting,
    Peers,
    Exit,
    Names,
    Multicast,
    Distance,
    Policy,
    Battery,
    Ledger,
    Tracer,
    Doctor,
    Mapper,
    Metrics,
)
