"""Sending to announced prefixes and anycast addresses: the longest prefix, then the nearest holder.

Only the source chooses. The packet then crosses the mesh as any other for that node does.
"""

from genroutd.core.base.bounded import Waiting
from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix, PrefixSet
from genroutd.core.endpoint.ip_endpoint import IpEndpoint
from genroutd.core.forwarding.flows import Flows
from genroutd.core.services.gateways.affinity import FlowAffinity, identify
from genroutd.core.services.gateways.anycast import Anycast, Holder, Holders
from genroutd.core.services.gateways.checks import WATCHED_FOR, Checks
from genroutd.core.services.gateways.routes import Routes

LEASE = 5.0  # For so long the data path may carry a destination without showing that it is in use.


class Gateways:
    def __init__(
        self,
        node: Node,
        endpoint: IpEndpoint,
        flows: Flows,
        routes: Routes,
        anycast: Anycast,
        checks: Checks,
        affinity: FlowAffinity,
    ) -> None:
        self._node = node
        self._endpoint = endpoint
        self._flows = flows
        self._routes = routes
        self._anycast = anycast
        self._checks = checks
        self._affinity = affinity
        self._guarded = PrefixSet()
        self._waiting: Waiting[Prefix, bytes] = Waiting(node.counters)

    def guard(self, prefixes: PrefixSet) -> None:
        """Send nothing for these by a wider prefix, even while their own holders are silent."""
        self._guarded = prefixes

    def guard_of(self, address: bytes) -> Prefix | None:
        return next(self._guarded.matches(address), None)

    def matches(self, destination: bytes) -> list[Prefix]:
        """Return the prefixes to try, in order. None comes after one of our own.

        So a gateway that sends a packet on does so by a longer prefix, and it cannot loop. In a
        private mesh only the longest is tried: a site's traffic must not go to another gateway
        because the site is silent.
        """
        found: list[Prefix] = []
        shortest = guarded.length if (guarded := self.guard_of(destination)) else 0
        for prefix in self._routes.table.matches(destination):
            if prefix.length < shortest or (found and self._node.member):
                break
            if prefix.is_address or self._node.id_of(destination) is None:
                found.append(prefix)
            if prefix in self._routes.own:
                break
        return found

    def send(self, destination: bytes, packet: bytes) -> bool:
        if not self._routes.table.prefixes or _is_multicast(destination):
            return False
        matches = self.matches(destination)
        flow, opens = identify(packet)
        for prefix in matches:
            if prefix in self._routes.own:
                return self._keep(prefix, packet)
            holders = self._anycast.holders_of(prefix)
            holder = self._affinity.find(prefix, destination, flow, opens)
            if holder is None and holders.pending:
                self._waiting.add(prefix, packet)
                return True
            if holder := holder or holders.nearest:
                self._affinity.bind(holder, destination, flow)
                self._send_to(holder, holders, matches, destination, packet)
                return True
        self._node.counters["dropped_no_gateway"] += bool(matches)
        return False

    def _keep(self, prefix: Prefix, packet: bytes) -> bool:
        """The host sent us what we announce. Unless it is an address of ours, it has no route."""
        if prefix not in self._routes.anycast:
            return False
        self._endpoint.send_to(self._node.id, packet)
        return True

    def _send_to(
        self,
        holder: Holder,
        holders: Holders,
        matches: list[Prefix],
        destination: bytes,
        packet: bytes,
    ) -> None:
        nearest = holders.nearest is not None and holders.nearest.node == holder.node
        fast = (
            nearest
            and not holders.pending
            and holder.prefix == matches[0]
            and self._affinity.speed_up(holder, destination)
        )
        # With nowhere else to go, there is no use in asking whether a holder is there.
        if not nearest or len(holders.by_node) > 1 or len(matches) > 1:
            self._checks.watch(holder, LEASE if fast else WATCHED_FOR)
        self._endpoint.send_to(holder.node, packet, remember_as=destination if fast else None)

    def on_holders(self, prefix: Prefix) -> None:
        self._affinity.slow_down(prefix)
        for packet in self._waiting.take(prefix):
            self._endpoint.send(packet)

    def on_routes(self) -> None:
        self._affinity.slow_down()
        # An anycast address in the mesh's prefix may have been a node's until now.
        for destination in list(self._flows.outbound):
            if self.matches(destination):
                self._flows.remove_outbound(destination)


def _is_multicast(address: bytes) -> bool:
    return address[0] == 0xFF if len(address) == 16 else address[0] >> 4 == 0xE
