"""Sending to a node by its IPv4 address."""

import ipaddress

from genroutd.core.base.bounded import Cache, Waiting
from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix
from genroutd.core.endpoint.ip_endpoint import IpEndpoint
from genroutd.core.forwarding.flows import MAX_FLOWS, Flows
from genroutd.core.services.names.claims import ipv4_pattern
from genroutd.core.services.names.finder import FOUND_FOR, Finder, Found


class Ipv4:
    def __init__(self, node: Node, endpoint: IpEndpoint, flows: Flows, finder: Finder) -> None:
        self._node = node
        self._endpoint = endpoint
        self._flows = flows
        self._finder = finder
        self.network: Prefix | None = None
        self._broadcast = b""
        self._known: Cache[int, int] = Cache(MAX_FLOWS)  # Serves while it is looked up again.
        self._waiting: Waiting[int, bytes] = Waiting(node.counters)
        self._timer = node.timer(self._end_leases)

    def configure(self) -> None:
        self.network = None
        if text := self._node.settings.ipv4:
            network = ipaddress.IPv4Interface(text).network
            self.network = Prefix(network.network_address.packed, network.prefixlen)
            self._broadcast = network.broadcast_address.packed

    def send(self, destination: bytes, packet: bytes) -> None:
        if destination == self._broadcast:
            return
        wanted = ipv4_pattern(destination)
        found = self._finder.find(wanted)
        if holder := min(found.holders) if found and found.holders else self._known.get(wanted):
            self._known.put(wanted, holder)
            self._endpoint.send_to(holder, packet, remember_as=destination)
            self._timer.by(self._node.now + FOUND_FOR)
        elif found and found.done:
            self._endpoint.refuse(packet)
        elif found:
            self._waiting.add(wanted, packet)
        else:
            self._node.counters["dropped_lookup_queue_full"] += 1

    def on_found(self, wanted: int, found: Found) -> None:
        known = self._known.get(wanted)
        if known and known != min(found.holders, default=None):
            del self._known[wanted]
            self._end_leases()
        for packet in self._waiting.take(wanted):
            self._endpoint.send(packet)

    def _end_leases(self) -> None:
        """An address may move to another node, so a busy flow too must come here now and then."""
        for destination in list(self._flows.outbound):
            if self.network and self.network.holds(destination):
                self._flows.remove_outbound(destination)
