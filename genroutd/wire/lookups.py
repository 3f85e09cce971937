"""The two items by which a node is found: a look-up, and its answer."""

from typing import Any, NamedTuple

from genroutd.wire import WireError
from genroutd.wire.control import MAX_NAME, fields, optional, optional_bytes, pack
from genroutd.wire.items import Item


class Lookup(NamedTuple):
    number: int
    pattern: int
    guide: int
    every: bool  # Whether all holders are wanted, or one will do.
    insist: bool  # Whether each hop must be acknowledged, as it is after a first attempt.
    node: int  # The asker, with its address, since the holder will soon want that.
    tag: int
    address: tuple[Any, ...]
    handshake: bytes = b""  # A member's first message, which saves its session a round trip.
    dead_end: int = 0  # A node for which the holder's packets find no way on at the asker.
    packet: bytes = b""  # In the clear, the asker's first packet, behind its sequence number.


class Answer(NamedTuple):
    number: int
    insist: bool
    node: int
    boot: int
    name: str
    tag: int
    address: tuple[Any, ...]
    handshake: bytes = b""
    took_packet: int = 0
    packet: bytes = b""  # The host's reply to that.
    uptime_ms: int = 0  # Only to a node with the same identity.


def encode(message: Lookup | Answer) -> bytes:
    """Optional fields at the end are left out when they are empty. The address never is."""
    values = list(message)
    while not values[-1]:
        values.pop()
    return pack(Item.LOOKUP if isinstance(message, Lookup) else Item.ANSWER, *values)


def decode_lookup(item: tuple[Any, ...]) -> Lookup:
    known = fields(item, (int, int, int, bool, bool, int, int, tuple))
    extras = optional_bytes(item, 9), optional(item, 10), optional_bytes(item, 11)
    return Lookup._make(known + extras)


def decode_answer(item: tuple[Any, ...]) -> Answer:
    known = fields(item, (int, bool, int, int, str, int, tuple))
    extras = optional_bytes(item, 8), optional(item, 9), optional_bytes(item, 10)
    answer = Answer._make((*known, *extras, optional(item, 11)))
    if len(answer.name) > MAX_NAME:
        raise WireError("too long a name")
    return answer
