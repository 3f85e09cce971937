"""How a service attaches to a router: the parts that it may use, and the hooks that it may fill.

A service subclasses `Service`, and overrides what it needs. No hook can make a greedy step to a
neighbour that is not nearer, so none can make a loop. CONTRIBUTING.md has an example.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Scheme, Scores
from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import View, Views
from genroutd.core.endpoint.admission import Admission
from genroutd.core.endpoint.ip_endpoint import IpEndpoint
from genroutd.core.endpoint.outbox import MessageHandler, Outbox
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.flows import Flows
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.lookup.directory import Directory
from genroutd.core.lookup.search import Searches
from genroutd.core.neighbours.link import Link, Profile
from genroutd.core.neighbours.links import Handler, Links
from genroutd.core.peers.tunnels import Tunnels
from genroutd.wire.packet import Packet

if TYPE_CHECKING:
    from genroutd.core.endpoint.sessions import Sessions
    from genroutd.core.members.certificate import Certificate
    from genroutd.core.members.roster import Roster


@dataclass(frozen=True, slots=True)
class Parts:
    node: Node
    links: Links
    tunnels: Tunnels
    scheme: Scheme
    views: Views
    upkeep: Upkeep
    directory: Directory
    searches: Searches
    cache: AddressCache
    flows: Flows
    chooser: Chooser
    forwarder: Forwarder
    outbox: Outbox
    admission: Admission
    endpoint: IpEndpoint
    roster: "Roster | None"  # These two in a private mesh.
    sessions: "Sessions | None"
    wake: Callable[["Service"], None]


class Service:
    dormant = False  # If so, it hears only of its items and of settings, until it calls `wake`.

    def items(self) -> Mapping[int, Handler]:
        """Return its handlers for items from neighbours, by kind."""
        return {}

    def messages(self) -> Mapping[int, MessageHandler]:
        """Return its handlers for messages from any node, by kind."""
        return {}

    def packets(self) -> Mapping[int, Callable[[Link, Packet], None]]:
        """Return its handlers for the kinds of packet that it forwards by itself."""
        return {}

    @property
    def synced(self) -> bool:
        """Whether it has nothing left to tell. The router is not converged until then."""
        return True

    # What it may hear of.

    def reconfigured(self) -> None:
        """The settings have changed."""

    def link_changed(self, link: Link) -> None:
        """A link has come up, gone down, or changed its state."""

    def link_repriced(self, link: Link) -> None:
        """A link's cost or profile may have changed."""

    def link_filled(self, link: Link) -> None:
        """A link is full. This comes several times a second, for as long as it is."""

    def path_broken(self, incoming: Link | None, flow: bytes) -> None:
        """A pinned packet cannot follow its path from here."""

    def guides_moved(self) -> None:
        """This node's parent or children in a guide may have changed."""

    def addresses_changed(self) -> None:
        """This node's address has changed, or a neighbour's."""

    def view_settled(self, view: View) -> None:
        """This node's new address is in use."""

    def census_heard(self) -> None:
        """An epoch is beginning, so a change of cost made now brings no other."""

    def mark_doubled(self, mark: int) -> None:
        """A pattern with this mark has been seen in two places, of which this may be one."""

    def search_ended(self, node_id: int) -> None:
        """A search for a node has ended, with or without its address."""

    def members_changed(self) -> None:
        """A certificate may have been replaced or revoked, or may have expired."""

    def statement_added(self, statement: bytes, sender: object) -> None:
        """The register has had news, by the link `sender` if by any."""

    def source_admitted(self, sender: "Certificate", address: bytes) -> None:
        """The host is about to get a member's packet from this address."""

    def encrypted(self, packet: bytes, sealed: bytes) -> None:
        """The router has sealed a packet from the host."""

    def relaying(self, incoming: Link, key_in: bytes, key_out: bytes) -> None:
        """A packet that came by a link goes on. The keys are its flow's, then and now."""

    def carried(self, key: bytes, link: Link, size: int) -> None:
        """Bytes of a flow have been sent on a link, by any data path."""

    # What it may have a say in.

    def claim(self, destination: bytes, packet: bytes) -> bool:
        """Return whether it has taken an IP packet from the host."""
        return False

    def rival_prefix(self, member: "Certificate", address: bytes) -> Prefix | None:
        """Return the prefix by which an address is another node's and not this member's."""
        return None

    def knows_statements(self) -> bool:
        """Return False to put off sessions, since a member may have been revoked unknown to us."""
        return True

    def carries_freely(self) -> bool:
        """Return False if it has a say in transit, so that no packet rides past in a look-up."""
        return True

    def adjust(self, link: Link, profile: Profile) -> Profile:
        """Return what to tell a neighbour of us, such as the link's cost."""
        return profile

    def bias(self, packet: Packet, scores: Scores) -> Floats | None:
        """Return a surcharge for each of `views.ways.links`, or None. An infinite one is a bar."""
        return None

    def deters(self, incoming: Link | None, link: Link, source: int, destination: int) -> bool:
        """Return whether load is no reason for a flow to take this link."""
        return False

    def narrow(self, packet: Packet, view: View) -> bool:
        """At a dead end, return whether it has taken chromosomes out of the packet's route."""
        return False


def add_biases(biases: Iterable[Floats | None]) -> Floats | None:
    total = None
    for bias in biases:
        if bias is not None:
            total = bias if total is None else total + bias
    return total
