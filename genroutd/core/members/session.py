"""The keys that two members share for users' packets, from end to end.

A sealed payload is the packet's traffic class, the receiver's number for the session, a counter,
and the ciphertext. Queues on the way may mark the class, so its ECN bits alone are unprotected.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from itertools import count as count_from
from math import inf

import numpy as np

from genroutd.core.members.cipher import Buffer
from genroutd.core.members.roster import Met
from genroutd.wire import ForgedError, WireError, traffic_class
from genroutd.wire.control import fields, optional_bytes, unpack
from genroutd.wire.packet import COUNTER_SIZE, PIECE, SEALED_SEGMENT, SESSION
from genroutd.wire.traffic_class import ECN, MARKED

MAX_KEPT = 8
_CIPHERTEXT_AT = SESSION.stop + COUNTER_SIZE


def _context(kind: int, its_class: int) -> bytes:
    return bytes((kind, its_class & ~ECN))


def ip_at(kind: int) -> int:
    """Return where the IP header begins in what a packet of this kind holds."""
    return PIECE.size if kind == SEALED_SEGMENT else 0


class Session:
    def __init__(self, met: Met, number: bytes, now: float) -> None:
        self.certificate, note, self.cipher = met
        self.number = number
        said = unpack(note)
        theirs, self.boot, uptime_ms, self._unknown = fields(said, (bytes, int, int, bytes), 0)
        self.first_multicast = optional_bytes(said, 4)
        if len(theirs) != len(number):
            raise WireError("not a session's number")
        self._their_number: bytes = theirs
        self.opened_at = now
        self.confirmed_at = -inf  # When the other end was last reminded of it.
        self._they_started_by: float = now - uptime_ms / 1000
        # The last packets that were sent, each with its time and its counter.
        self.kept: deque[tuple[float, int, bytes]] = deque(maxlen=MAX_KEPT)

    def keep(self, packets: Iterable[bytes], now: float) -> None:
        """Call it just before they are sealed."""
        self.kept.extend(zip(repeat(now), count_from(self.cipher.sent), packets))

    def outdates(self, offer: "Session") -> bool:
        """Whether the other end has restarted since `offer`, so that only late packets use it."""
        return self.boot != offer.boot and self._they_started_by > offer.opened_at

    def undelivered(self, older: "Session", since: float) -> list[bytes]:
        """If the other end has lost `older`, return the packets that came too late for it."""
        if self.boot != older.boot:
            first, since = 0, max(since, self._they_started_by)
        elif self._unknown[:-COUNTER_SIZE] == older._their_number:
            first = int.from_bytes(self._unknown[-COUNTER_SIZE:])
        else:
            return []
        return [packet for at, counter, packet in older.kept if at > since and counter >= first]

    def seal(self, kind: int, plain: Buffer, its_class: int) -> bytes:
        sealed = self.cipher.seal(plain, _context(kind, its_class))
        return b"".join((its_class.to_bytes(1), self._their_number, sealed))

    def seal_run(
        self, kind: int, headers: Iterable[Buffer], plains: Sequence[Buffer], its_class: int
    ) -> bytes:
        """Return the sealed payloads end to end, each behind its header."""
        head = repeat(its_class.to_bytes(1) + self._their_number)
        columns = self.cipher.seal_run(plains, _context(kind, its_class))
        return b"".join(chain.from_iterable(zip(headers, head, *columns, strict=False)))

    def unseal_run(self, kind: int, run: memoryview, size: int, at: int) -> list[bytes] | None:
        """Take datagrams `size` apart, with payloads `at`, if they are an ordinary run of a flow.

        None leaves them all to `unseal`.
        """
        count, text_at = -(-len(run) // size), at + _CIPHERTEXT_AT
        if len(run) < (count - 1) * size + text_at or size < text_at or run[at] & MARKED:
            return None
        heads = np.ndarray(count, f"V{SESSION.stop}", run, at, (size,)).tobytes()
        counters = np.ndarray(count, ">u8", run, at + SESSION.stop, (size,)).tolist()
        first = counters[0]
        if heads != heads[: SESSION.stop] * count or counters != [*range(first, first + count)]:
            return None
        whole = bytes(run)  # The cipher takes bytes sooner than views.
        texts = [whole[start + text_at : start + size] for start in range(0, len(run), size)]
        return self.cipher.unseal_run(first, texts, _context(kind, run[at]))

    def unseal(self, kind: int, payload: Buffer) -> bytes:
        """Return a packet or a piece; or nothing, for a confirmation."""
        its_class = payload[0]
        plain = self.cipher.unseal(payload[SESSION.stop :], _context(kind, its_class))
        if plain and its_class & MARKED:
            marked = bytearray(plain)
            if not traffic_class.mark_packet(marked, ip_at(kind), its_class):
                raise ForgedError("a congestion mark that no queue could have made")
            return bytes(marked)
        return plain
