"""The service of names: its parts, and which of them hears of what."""

from collections.abc import Callable, Mapping
from typing import Any

from genroutd.core.base.outputs import NameProgressed
from genroutd.core.base.prefixes import Prefix
from genroutd.core.endpoint.outbox import MessageHandler
from genroutd.core.services.names.claims import About, Claims
from genroutd.core.services.names.finder import Finder, Found
from genroutd.core.services.names.ipv4 import Ipv4
from genroutd.core.services.service import Parts, Service
from genroutd.wire import WireError
from genroutd.wire.control import MAX_NAME, fields
from genroutd.wire.items import Message


class Names(Service):
    def __init__(self, parts: Parts, prefixes_of: Callable[[bytes], list[Prefix]]) -> None:
        """`prefixes_of` gives the announced prefixes that hold an address."""
        self._node = node = parts.node
        self._prefixes_of = prefixes_of
        self._roster = parts.roster
        self.claims = Claims(node, parts.directory, parts.outbox)
        self._finder = Finder(parts, self.claims, self._on_found)
        self.ipv4 = Ipv4(node, parts.endpoint, parts.flows, self._finder)

    def find(self, pattern: int, now: float) -> Found | None:
        self._node.set_time(now)
        return self._finder.find(pattern)

    def is_a_nodes(self, address: bytes) -> bool:
        """Whether it is in the nodes' IPv4 network, and no gateway has a longer prefix."""
        network = self.ipv4.network
        if not (network and network.holds(address)):
            return False
        return all(prefix.length <= network.length for prefix in self._prefixes_of(address))

    def messages(self) -> Mapping[int, MessageHandler]:
        return {Message.ABOUT: self._on_about}

    def reconfigured(self) -> None:
        self.claims.configure()
        self.ipv4.configure()

    def members_changed(self) -> None:
        self._finder.forget()

    def mark_doubled(self, mark: int) -> None:
        self.claims.on_doubled(mark)

    def claim(self, destination: bytes, packet: bytes) -> bool:
        if taken := self.is_a_nodes(destination):
            self.ipv4.send(destination, packet)
        return taken

    def _on_about(self, source: int, values: tuple[Any, ...]) -> None:
        about = About(*fields(values, (str, bytes, int, bool)))
        if len(about.name) > MAX_NAME or len(about.ipv4) not in (0, 4):
            raise WireError("not a name and an IPv4 address")
        # In a private mesh only a certificate counts.
        if source != self._node.id and not (self._roster and self._roster.strict):
            self.claims.on_about(source, about)
            self._finder.on_about(source, about)

    def _on_found(self, pattern: int, found: Found) -> None:
        self.ipv4.on_found(pattern, found)
        self._node.outputs.append(NameProgressed())
