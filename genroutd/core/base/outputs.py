"""What a router asks of the world around it."""

from typing import NamedTuple

from genroutd.wire.peering import Endpoint


class SendControl(NamedTuple):
    """Send to the control port of `address`, or of the multicast group if that is None."""

    interface: str
    address: str | None
    datagram: bytes
    reachable: bool = False  # The neighbour answers, so the host need not probe its address.


class SendToStranger(NamedTuple):
    """Send to an endpoint that has no tunnel, from our address `local` if that is given."""

    remote: Endpoint
    local: str
    datagram: bytes
    hop_limit: int = 0  # Or else the host's usual.


class SendData(NamedTuple):
    """Send to the data port of `address`."""

    interface: str
    address: str
    datagram: bytes
    traffic_class: int  # DSCP and ECN, for the outer header.


class Deliver(NamedTuple):
    """Hand an IP packet to this host."""

    packet: bytes


class DeliverSegment(NamedTuple):
    """Rebuild this piece of a TCP burst, and hand it to this host."""

    payload: bytes


class Log(NamedTuple):
    """Tell the operator. `topic` is a fixed word, by which the host can limit the rate."""

    warning: bool
    topic: str
    text: str


class Hop(NamedTuple):
    """One node on a probe's way."""

    ip: str
    score: float  # How near it is to the destination: a distance, or in drift a similarity.
    step: str  # How it came here: "source", "greedy", "guide", "recovery" or "pinned".


class Traced(NamedTuple):
    """The end of `Router.trace`. `hops` has the source first, and is empty on an `error`."""

    token: int
    hops: tuple[Hop, ...]
    error: str | None


class GroupsReported(NamedTuple):
    """The host has joined or left a multicast group, so read its list again."""


class RoutesChanged(NamedTuple):
    """The prefixes that this node holds or takes have changed."""


class DistanceProgressed(NamedTuple):
    """A distance that was being looked up may now be known."""


class NameProgressed(NamedTuple):
    """A name or IPv4 address that was being looked up may now be known."""


class TunnelsChanged(NamedTuple):
    """A peer has come or gone, or is to be sent to at another endpoint."""


class MembersChanged(NamedTuple):
    """The register may have changed, which must outlive this run; or this node's certificate."""


class SourceChanged(NamedTuple):
    """What an address counts as has changed. The firewall must follow before the next packet."""

    address: bytes


class NodeHeard(NamedTuple):
    """A node has shown that it is in this mesh. It is told only to a host that has asked."""

    node: int


class TrafficBegan(NamedTuple):
    """A link has begun to carry enough that the host should say how busy its interface is."""


Notification = (
    GroupsReported
    | NodeHeard
    | TrafficBegan
    | RoutesChanged
    | DistanceProgressed
    | NameProgressed
    | TunnelsChanged
    | MembersChanged
    | SourceChanged
)
Output = (
    SendControl | SendToStranger | SendData | Deliver | DeliverSegment | Log | Traced | Notification
)
