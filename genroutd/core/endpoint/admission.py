"""Which packets from the mesh the host is given.

In every mode, a packet must be for one of this node's addresses, or for a prefix that it announces.
In a private mesh, its sender must also have been given its source address.
"""

from collections.abc import Callable, Iterable
from ipaddress import IPv4Interface
from typing import TYPE_CHECKING

from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import UNROUTABLE, Prefix, PrefixSet, is_unroutable, node_networks
from genroutd.wire import NotGrantedError, WireError, ip

if TYPE_CHECKING:
    from genroutd.core.members.certificate import Certificate

MAX_REMEMBERED = 4096


class NotAnnouncedError(WireError):
    counter = "dropped_not_announced"


class Admission:
    def __init__(
        self,
        node: Node,
        rival_prefix: Callable[["Certificate", bytes], Prefix | None],
        source_admitted: Callable[["Certificate", bytes], None],
    ) -> None:
        """`rival_prefix` returns the prefix by which an address is another's and not a member's."""
        self._node = node
        self._rival_prefix = rival_prefix
        self._source_admitted = source_admitted
        # The longest of these that holds a destination says whether it is ours. The table is
        # replaced and never changed, so a data path can tell when its copy is out of date.
        self.destinations: dict[Prefix, bool] = {}
        self._table = PrefixSet()
        self._admitted: Cache[tuple[Certificate | None, bytes], None] = Cache(MAX_REMEMBERED)
        self.announce(())

    @property
    def _networks(self) -> tuple[Prefix, ...]:
        return node_networks(self._node.settings.prefix, self._node.settings.ipv4)

    def announce(self, prefixes: Iterable[Prefix]) -> None:
        """Admit packets for these prefixes, beside those for this node's own addresses."""
        ipv4, mesh = self._node.settings.ipv4, self._networks[0]
        own = [self._node.ip.packed, IPv4Interface(ipv4).packed] if ipv4 else [self._node.ip.packed]
        destinations = (
            dict.fromkeys(prefixes, True)
            | dict.fromkeys((*UNROUTABLE, mesh), False)
            | dict.fromkeys(map(Prefix.host, own), True)
        )
        if destinations != self.destinations:
            self.destinations, self._table = destinations, PrefixSet(destinations)
        self.forget()

    def forget(self) -> None:
        """Judge every packet anew, since a prefix's holders have changed."""
        self._admitted.clear()

    def check(self, packet: bytes, sender: "Certificate | None" = None) -> None:
        """Raise `WireError` unless the host may have it. With no `sender`, the header will do."""
        key = sender, ip.ends_of(packet)
        about = ip.failed_destination(packet) if sender else None
        if about is None and key in self._admitted:
            return
        source, destination = ip.source_of(packet), ip.destination_of(packet)
        if source is None or destination is None:
            raise WireError("not an IP packet")
        match = next(self._table.matches(destination), None)
        if not (match and self.destinations[match]):
            raise NotAnnouncedError("a destination that this node does not announce")
        if sender and about is not None:
            if not self._believes_error(sender, source, about):
                raise NotGrantedError("an ICMP error that is not its sender's to report")
        elif sender and not self.admits_source(sender, source):
            raise NotGrantedError("a source address that its sender was not given")
        else:
            self._admitted.put(key, None)

    def has_admitted(self, headers: Iterable[bytes], sender: "Certificate") -> bool:
        """Whether packets with these IP headers would all pass `check`, whatever else they hold."""
        return all(
            (sender, ends) in self._admitted and ends[0] not in ip.MAY_HOLD_ICMP
            for ends in set(map(ip.ends_of, headers))
        )

    def admits_source(self, sender: "Certificate", source: bytes) -> bool:
        if believed := self.believes(sender, source):
            self._source_admitted(sender, source)
        return believed

    def believes(self, sender: "Certificate", source: bytes) -> bool:
        if sender.has_address(source, self._networks[0]):
            return True
        granted = sender.may_send_from(source, self._networks)
        return granted and not self._rival_prefix(sender, source)

    def _believes_error(self, sender: "Certificate", source: bytes, about: bytes) -> bool:
        """An error can end a flow or shrink its packets, so it must come from the flow's far side.

        A router behind a gateway may have an address that the gateway was not given, and path MTU
        discovery needs its errors. It may not have a node's address, or one of another site.
        """
        if not (about and self.believes(sender, about)):
            return False
        if self.believes(sender, source):
            return True
        networks = filter(None, (*self._networks, sender.ipv4_network))
        if is_unroutable(Prefix.host(source)) or any(net.holds(source) for net in networks):
            return False
        rival = self._rival_prefix(sender, source)
        return rival is None or rival.holds(about)
