"""What a scenario comes to: a network, and the plain timed events that change it."""

from dataclasses import dataclass

from genroutd.topology.builder import Map


@dataclass(frozen=True, slots=True)
class LinkDown:
    """The link stops carrying packets. Unless `silent`, both ends lose carrier."""

    at_s: float
    a: str
    b: str
    silent: bool = False


@dataclass(frozen=True, slots=True)
class LinkUp:
    at_s: float
    a: str
    b: str


@dataclass(frozen=True, slots=True)
class LinkChange:
    """The whole new shape of a link. None is what a map that says nothing would give."""

    at_s: float
    a: str
    b: str
    rate: float | None = None
    delay_ms: float | None = None
    loss: float | None = None
    queue: int | None = None


@dataclass(frozen=True, slots=True)
class NodeKill:
    """The router ends without a word. Its links keep their carrier."""

    at_s: float
    node: str


@dataclass(frozen=True, slots=True)
class NodeStop:
    """The router tells its neighbours, and ends."""

    at_s: float
    node: str


@dataclass(frozen=True, slots=True)
class NodeStart:
    """A router that is not running starts; without its state it has a new identity."""

    at_s: float
    node: str
    keep_state: bool = True


@dataclass(frozen=True, slots=True)
class NodeMove:
    """A new position, for pictures. What it does to links comes as events of their own."""

    at_s: float
    node: str
    x: float
    y: float


Event = LinkDown | LinkUp | LinkChange | NodeKill | NodeStop | NodeStart | NodeMove


@dataclass(frozen=True)
class Scenario:
    """Times count from the moment that `graph` has converged."""

    graph: Map
    full_graph: Map  # Every node and link that ever exists.
    events: tuple[Event, ...]
    duration_s: float
    radio: bool = False  # One interface a node, heard by all the nodes that it is linked to.
