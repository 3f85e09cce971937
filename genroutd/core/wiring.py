"""The router's parts, and which of them hears of what.

A part calls the layers below it directly. For those above, it declares its events as a protocol,
and `Wiring` is the one class that fills them all. So each method here is the whole list of those
who hear of one event, in the order in which they do, and the tables say who handles what arrives.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from genroutd.core.addresses.address import ALL_TREES, Address
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.drift.scheme import Drift
from genroutd.core.addresses.lineage import Lineage
from genroutd.core.addresses.scheme import Scheme, Scores
from genroutd.core.base.node import Node
from genroutd.core.base.outputs import NodeHeard
from genroutd.core.base.prefixes import Prefix
from genroutd.core.convergence.epochs.epochs import Epochs
from genroutd.core.convergence.repair.repair import Repair
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import View, Views
from genroutd.core.endpoint.admission import Admission
from genroutd.core.endpoint.clones import Clones
from genroutd.core.endpoint.ip_endpoint import IpEndpoint
from genroutd.core.endpoint.notices import Notices
from genroutd.core.endpoint.outbox import MessageHandler, Outbox
from genroutd.core.endpoint.parking import Parking
from genroutd.core.endpoint.refresh import Refresh
from genroutd.core.endpoint.tracer import Tracer
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.flows import FLOW_ID, Flows, flow_key
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.lookup.alarms import Alarms
from genroutd.core.lookup.directory import Directory
from genroutd.core.lookup.search import Searches
from genroutd.core.neighbours.link import Link, Profile
from genroutd.core.neighbours.links import Handler, Links
from genroutd.core.neighbours.liveness import State
from genroutd.core.peers.tunnels import Tunnels
from genroutd.core.services.service import Parts, Service, add_biases
from genroutd.wire import packet as kinds
from genroutd.wire.items import Item, Message
from genroutd.wire.packet import Packet

if TYPE_CHECKING:
    from genroutd.core.endpoint.sessions import Sessions
    from genroutd.core.members.authority import Membership
    from genroutd.core.members.certificate import Certificate
    from genroutd.core.members.roster import Roster

S = TypeVar("S", bound=Service)
H = TypeVar("H")


class Wiring:
    def __init__(self, node: Node, keys: Sequence[bytes], membership: "Membership | None") -> None:
        self._node = node
        self.tells_of_nodes = False
        self.services: list[Service] = []
        self._attached: list[Service] = []  # The same, with those that are dormant.
        self._accountants: list[Service] = []
        self.roster = roster = self._roster(node, membership) if membership else None
        self.links = links = Links(node, keys, roster, self)
        self.tunnels = Tunnels(node, links, roster)
        scheme: Scheme = Drift(node, links) if node.settings.scheme == "drift" else Lineage(node)
        self.views = views = Views(node, links, scheme, self)
        upkeep: Upkeep = (
            Epochs(node, links, scheme, views, self)
            if isinstance(scheme, Drift)
            else Repair(node, links, views, scheme.chromosomes, self)
        )
        self.upkeep = upkeep
        self.cache = cache = AddressCache(node, scheme, views, self)
        self.directory = directory = Directory(node, links, scheme, views, upkeep, cache, self)
        self.searches = searches = Searches(node, upkeep, directory)
        self.alarms = Alarms(node, links, views, upkeep, directory)
        self.flows = flows = Flows(node, cache, self.carried)
        self.chooser = chooser = Chooser(node, scheme, views, cache, self)
        self.forwarder = forwarder = Forwarder(node, links, chooser, flows, self)
        self.admission = admission = Admission(node, self.rival_prefix, self.source_admitted)
        self.sessions = sessions = self._sessions(node, roster) if roster else None
        self.outbox = outbox = Outbox(
            node, scheme, views, searches, cache, flows, forwarder, sessions, self
        )
        self.endpoint = endpoint = IpEndpoint(node, flows, outbox, admission, sessions, self.claim)
        self.tracer = Tracer(node, views, searches, flows, chooser, outbox)
        self.clones = Clones(node, searches, links.update_profiles, self.twin_yielded)
        self.notices = Notices(node, scheme, views, cache, chooser, outbox)
        self.refresh = Refresh(node, views, cache, directory, outbox)
        self.parking = Parking(node, searches, chooser, forwarder, outbox)
        self.parts = Parts(
            node,
            links,
            self.tunnels,
            scheme,
            views,
            upkeep,
            directory,
            searches,
            cache,
            flows,
            chooser,
            forwarder,
            outbox,
            admission,
            endpoint,
            roster,
            sessions,
            self._wake,
        )
        self.items: Mapping[int, Handler] = self._items(scheme)
        self.messages: Mapping[int, MessageHandler] = {
            Message.NOTICE: self._on_notice,
            Message.TRACED: self.tracer.on_traced,
        }
        if sessions:
            self.messages = {
                **self.messages,
                Message.INITIATE: sessions.on_initiate,
                Message.RESPOND: sessions.on_respond,
                Message.CONFIRM: sessions.on_confirm,
            }
        self.receivers: Mapping[int, Callable[[Packet], None]] = {
            kinds.IP: endpoint.deliver,
            kinds.SEGMENT: endpoint.deliver_segment,
            kinds.SEALED_IP: endpoint.deliver,
            kinds.SEALED_SEGMENT: endpoint.deliver_segment,
            kinds.MESSAGE: outbox.on_message,
            kinds.TRACE: self.tracer.on_trace,
        }
        self.carriers: Mapping[int, Callable[[Link, Packet], None]] = {}

    # These two import late, since the library of ciphers takes 9 MB that only a member needs.

    def _roster(self, node: Node, membership: "Membership") -> "Roster":
        from genroutd.core.members.roster import Roster

        return Roster(node, membership, self)

    def _sessions(self, node: Node, roster: "Roster") -> "Sessions":
        from genroutd.core.endpoint.sessions import Sessions

        return Sessions(node, roster, self.admission, self.flows, self.searches, self)

    def _items(self, scheme: Scheme) -> dict[int, Handler]:
        directory = self.directory
        items: dict[int, Handler] = {
            Item.PROFILE: self.links.on_profile,
            Item.RENEWAL: self.links.on_renewal,
            Item.QUALITY: self.links.on_quality,
            **dict.fromkeys(
                (Item.QUERY, Item.ARRIVED, Item.RECHECK, Item.ROOM), self.links.on_data_check
            ),
            Item.TALLIED: self.links.on_tallied,
            **self.upkeep.items(),
            Item.SUMMARY_0: directory.on_summary,
            Item.SUMMARY_1: directory.on_summary,
            Item.MARKS: directory.on_marks,
            Item.LOOKUP: directory.on_lookup,
            Item.ANSWER: directory.on_answer,
            Item.DETAINED: directory.on_detained,
            Item.ALARM: self.alarms.on_alarm,
            Item.ROUTED: self.forwarder.on_routed,
        }
        if isinstance(scheme, Drift):
            items[Item.GENE] = scheme.on_gene
        return items

    def attach(self, make: Callable[[Parts], S]) -> S:
        service = make(self.parts)
        self.items = _joined(self.items, service.items())
        self.messages = _joined(self.messages, service.messages())
        self.carriers = _joined(self.carriers, service.packets())
        self._attached.append(service)
        if not service.dormant:
            self._wake(service)
        service.reconfigured()
        return service

    def _wake(self, service: Service) -> None:
        if service not in self.services:
            self.services.append(service)
            if type(service).carried is not Service.carried:  # The data path pays for such calls.
                self._accountants.append(service)

    def reconfigured(self) -> None:
        self.links.review_members()
        self.links.update_profiles()
        self.upkeep.reconfigured()
        self.flows.clear()
        for service in self._attached:
            service.reconfigured()

    # From the roster.

    def members_changed(self) -> None:
        self.links.review_members()
        if self.sessions:
            self.sessions.review_members()
        self.admission.forget()
        for service in self.services:
            service.members_changed()

    def statement_added(self, statement: bytes, sender: object) -> None:
        for service in self.services:
            service.statement_added(statement, sender)

    # From the links. `ways_changed` comes first, so that nobody chooses by outdated ways.

    def ways_changed(self, failed: Link | None = None) -> None:
        self.views.forget_ways()
        if failed:
            self.flows.forget_link(failed)
        else:
            self.flows.clear()  # A link that is new or better may be the best for any flow.

    def link_came_up(self, link: Link) -> None:
        self.views.forget_tables()
        self._heard_of(link.neighbour.id)
        self.upkeep.link_came_up(link)
        self.directory.link_changed(link)
        for service in self.services:
            service.link_changed(link)

    def link_went_down(self, link: Link) -> None:
        self.tunnels.link_failed(link)
        self.views.remove(link)
        self.upkeep.link_went_down(link)
        self.directory.link_changed(link)
        self.forwarder.resend(link)
        for service in self.services:
            service.link_changed(link)

    def link_state_changed(self, link: Link, before: State) -> None:
        if link.state == State.SUSPECT:
            self.tunnels.link_failed(link)
        self.upkeep.link_state_changed(link)
        if link.state == State.SUSPECT:
            self.forwarder.resend(link)
        self.directory.link_changed(link)
        if (before, link.state) == (State.SUSPECT, State.STALLED):
            self.alarms.on_failure(link, self.views.living.neighbours.get(link))
        for service in self.services:
            service.link_changed(link)

    def link_repriced(self, link: Link) -> None:
        self.upkeep.link_repriced(link)
        if link.theirs.aside:
            self.directory.link_changed(link)
        for service in self.services:
            service.link_repriced(link)

    def link_filled(self, link: Link) -> None:
        for service in self.services:
            service.link_filled(link)

    def met_clone(self, boot: int, name: str) -> None:
        self.clones.report(boot, name)

    def adjust(self, link: Link, profile: Profile) -> Profile:
        for service in self.services:
            profile = service.adjust(link, profile)
        return profile._replace(transit=False, aside=1) if self._node.aside else profile

    # From convergence.

    def addresses_changed(self, own: int = ALL_TREES, neighbours: int = ALL_TREES) -> None:
        self.flows.forget_trees(own, neighbours)
        for service in self.services:
            service.addresses_changed()

    def view_sealed(self) -> None:
        self.cache.release_views()

    def view_settled(self, view: View) -> None:
        self.searches.on_settled(view)
        self.outbox.on_settled(view)
        self.clones.on_settled(view)
        self.notices.on_settled(view)
        self.refresh.on_settled(view)
        self.parking.on_settled()
        for service in self.services:
            service.view_settled(view)

    def neighbour_departed(self, link: Link, view: View, address: Address) -> None:
        self.cache.keep_departed(link, view, address)
        self.notices.on_departure(link, view, address)
        if view.living and not link.given_up:
            self.alarms.on_failure(link, address)

    def guides_moved(self) -> None:
        self.directory.follow_guides()
        for service in self.services:
            service.guides_moved()

    def census_heard(self) -> None:
        for service in self.services:
            service.census_heard()

    # From look-ups.

    def address_heard(self, node_id: int) -> None:
        self._heard_of(node_id)
        self.outbox.on_address(node_id)
        self.parking.release(node_id)

    def _heard_of(self, node_id: int) -> None:
        if self.tells_of_nodes:
            self._node.outputs.append(NodeHeard(node_id))

    def address_overheard(self, node_id: int) -> None:
        self.outbox.on_overheard(node_id)

    def address_changed(self, node_id: int) -> None:
        self.flows.forget_outbound(node_id)

    def lookup_detained(self, pattern: int) -> None:
        self.searches.on_detained(pattern)

    def lookup_answered(self, asker: int) -> None:
        self._heard_of(asker)
        self.chooser.expect(asker)
        self.refresh.on_answered(asker)
        self.alarms.on_asked(asker)

    def dead_end_reported(self, destination: int) -> None:
        self.refresh.on_dead_end(destination)

    def handshake_in_lookup(self, asker: int, first: bytes) -> bytes:
        return self.sessions.on_lookup(asker, first) if self.sessions else b""

    def handshake_in_answer(self, holder: int, reply: bytes) -> None:
        if self.sessions:
            self.sessions.on_answer(holder, reply)

    def packet_rode(self, source: int, packet: bytes) -> None:
        self._heard_of(source)
        self.endpoint.deliver_rider(source, packet)
        self.cache.touch(source)

    def packet_taken(self, holder: int) -> None:
        self.outbox.on_packet_taken(holder)

    def carries_freely(self) -> bool:
        return all(service.carries_freely() for service in self.services)

    def asked_by_twin(self) -> None:
        self.clones.on_twin()

    def mark_doubled(self, mark: int) -> None:
        for service in self.services:
            service.mark_doubled(mark)

    # From forwarding.

    def scored(self, packet: Packet, scores: Scores) -> None:
        self.tracer.note(packet, scores)

    def blocked(self, packet: Packet, suspect: Link) -> None:
        self.forwarder.hedge(packet, suspect)

    def bias(self, packet: Packet, scores: Scores) -> Floats | None:
        return add_biases([service.bias(packet, scores) for service in self.services])

    def narrow(self, packet: Packet, view: View) -> bool:
        return any(service.narrow(packet, view) for service in self.services)

    def deters(self, incoming: Link | None, link: Link, source: int, destination: int) -> bool:
        if self.links.is_dear_by_hand(link):
            return True
        return any(one.deters(incoming, link, source, destination) for one in self.services)

    def path_broken(self, incoming: Link | None, packet: Packet) -> None:
        for service in self.services:
            service.path_broken(incoming, flow_key(packet.encode())[FLOW_ID])

    def dead_end(self, packet: Packet) -> bool:
        if searches := self.forwarder.may_search(packet):
            self.refresh.report_dead_end(packet)
        return searches

    def arrived(self, packet: Packet) -> None:
        self.notices.on_arrival(packet)

    def stranded(self, packet: Packet) -> None:
        self.parking.park(packet)

    def relaying(self, incoming: Link, key_in: bytes, key_out: bytes) -> None:
        for service in self.services:
            service.relaying(incoming, key_in, key_out)

    def carried(self, key: bytes, link: Link, size: int) -> None:
        for service in self._accountants:
            service.carried(key, link, size)

    # From the endpoint.

    def claim(self, destination: bytes, packet: bytes) -> bool:
        return any(service.claim(destination, packet) for service in self.services)

    def rival_prefix(self, member: "Certificate", address: bytes) -> Prefix | None:
        rivals = (service.rival_prefix(member, address) for service in self.services)
        return next(filter(None, rivals), None)

    def source_admitted(self, sender: "Certificate", address: bytes) -> None:
        for service in self.services:
            service.source_admitted(sender, address)

    def twin_yielded(self) -> None:
        for node_id in self.sessions.partners() if self.sessions else ():
            self.notices.tell(node_id)
            if self.sessions and self.outbox.pursue(node_id):
                self.sessions.open(node_id)

    def session_wanted(self, node_id: int, hearsay: bool) -> bool:
        return self.outbox.pursue(node_id, hearsay=hearsay)

    def session_decided(self, node_id: int) -> None:
        self.outbox.proceed(node_id)

    def send_message(self, node_id: int, *values: object) -> None:
        self.outbox.send_message(node_id, *values)

    def send_again(self, node_id: int, packet: bytes) -> None:
        self.outbox.send(node_id, kinds.IP, packet)

    def encrypted(self, packet: bytes, sealed: bytes) -> None:
        for service in self.services:
            service.encrypted(packet, sealed)

    def knows_statements(self) -> bool:
        return all(service.knows_statements() for service in self.services)

    def membership_in_doubt(self, node_id: int) -> None:
        self.notices.tell(node_id, ask=True)

    def _on_notice(self, source: int, values: tuple[Any, ...]) -> None:
        if not self.notices.on_notice(source, values) and self.sessions:
            self.sessions.on_outsider(source)

    def address_outdated(self, node_id: int) -> None:
        self.notices.tell(node_id, ask=True)

    def search_ended(self, node_id: int) -> None:
        if self.sessions:
            self.sessions.on_search_ended(node_id)
        self.parking.on_search_ended(node_id)
        for service in self.services:
            service.search_ended(node_id)

    def unreachable(self, kind: int, payload: bytes) -> None:
        self.endpoint.on_unreachable(kind, payload)
        self.tracer.on_unreachable(kind, payload)


def _joined(known: Mapping[int, H], more: Mapping[int, H]) -> dict[int, H]:
    if taken := known.keys() & more.keys():
        raise ValueError(f"kind {min(taken)} has a handler already")
    return {**known, **more}
