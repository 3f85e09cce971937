"""Carrying a datagram over a link that would drop it for its size.

IP's own fragments would not do: firewalls drop them, and the host believes the link to be wider.
"""

from dataclasses import dataclass, field

from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.wire import WireError
from genroutd.wire.link_data import decode_fragment, encode_fragments
from genroutd.wire.traffic_class import CE, ECN

MAX_UNFINISHED = 16
MAX_DATAGRAM = 65535


@dataclass(slots=True)
class _Unfinished:
    total: int
    contents: dict[int, bytes] = field(default_factory=dict)
    size: int = 0
    congested: bool = False


class Fragments:
    def __init__(self, node: Node) -> None:
        self._counters = node.counters
        self._number = node.rng.getrandbits(32)
        self._unfinished: Cache[int, _Unfinished] = Cache(MAX_UNFINISHED)

    def split(self, datagram: bytes, room: int) -> list[bytes]:
        if len(datagram) <= room:
            return [datagram]
        self._number = (self._number + 1) & 0xFFFF_FFFF
        self._counters["datagrams_fragmented"] += 1
        return encode_fragments(datagram, self._number, room)

    def join(self, datagram: bytes, traffic_class: int) -> tuple[bytes, int] | None:
        """Return the whole datagram and its traffic class, if this fragment completes it."""
        number, place, total, content = decode_fragment(datagram)
        whole = self._unfinished.pop(number, None) or _Unfinished(total)
        whole.size += len(content) * (place not in whole.contents)
        if total != whole.total or whole.size > MAX_DATAGRAM:
            raise WireError("fragments that do not fit together")
        whole.contents.setdefault(place, content)
        whole.congested |= traffic_class & ECN == CE  # RFC 3168, section 5.3.
        if len(whole.contents) < total:
            self._unfinished.put(number, whole)
            return None
        joined = b"".join(whole.contents[place] for place in range(total))
        return joined, traffic_class | CE * whole.congested
