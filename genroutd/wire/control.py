"""Control datagrams: msgpack arrays that begin with the version and a type.

Fields past the known ones are ignored, so that later versions can add some.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

from genroutd.wire import VERSION, WireError

HELLO, OPEN, EXCHANGE = range(3)
SEALED_EXCHANGE = 6
PAPER = 9

# Flags of an exchange.
ASK = 1  # Acknowledge this at once.
PROMPT = 2  # This is that acknowledgement, so it times the round trip.
BYE = 4
DOUBT = 8  # The sender holds the link suspect, so the receiver should check it too.
CROWDED = 16  # The link is full, so gaps in the sequence do not show its loss.

# Features of a node, in an Open.
REPAIRS = 1  # A node that does not set this is too old to link with.
MEMBERS_ONLY = 2
TAKES_WRAPPED = 4  # It has the kernel path.
TAKES_PARTS = 8  # It joins an item that comes in parts, and holds batches that come early.
RENEWS_KEYS = 16
SPREADS = 32  # It answers tallies, and passes on jams, scouts and pinned packets.

CLOCK_MODULUS = 0x10000
MAX_ARRAY = 1024
MAX_NAME = 255
MAX_NUMBER = 2**63  # Room to count on without leaving msgpack's 64 bits.


class VersionError(WireError):
    def __init__(self, version: int) -> None:
        super().__init__(f"wire version {version}")
        self.version = version


class Hello(NamedTuple):
    node: int
    boot: int
    sequence: int
    gap_ms: int  # The longest wait for the next hello.


class Open(NamedTuple):
    node: int
    boot: int
    cookie: int
    echo: int  # The cookie that this answers, or 0.
    name: str
    settings: dict[str, Any]
    features: int = 0
    noise: bytes = b""  # From a member: the number of a handshake's message, then that message.


class Exchange(NamedTuple):
    cookie: int  # The receiver's.
    sequence: int
    flags: int
    ack: int  # The last sequence number heard that had ASK.
    taken: int  # The last batch received.
    owed: int  # The last batch, sent or not yet, that holds records.
    clock: int  # Milliseconds, modulo 65,536, from any origin.
    loss: int  # Percent of the receiver's datagrams that were lost.
    batch: int  # The number of the batch in `items`; 0 if they are sent once only.
    items: tuple[Any, ...]


class SealedExchange(NamedTuple):
    """An exchange between members, under the link's own keys."""

    sealed: bytes


class Paper(NamedTuple):
    """A statement for a member with which no link opens. An empty one asks for the other's."""

    statement: bytes


Control = Hello | Open | Exchange | SealedExchange | Paper

_TYPES: dict[int, tuple[Any, tuple[type, ...]]] = {
    HELLO: (Hello, (int, int, int, int)),
    OPEN: (Open, (int, int, int, int, str, dict)),
    EXCHANGE: (Exchange, (int,) * 9 + (tuple,)),
    SEALED_EXCHANGE: (SealedExchange, (bytes,)),
    PAPER: (Paper, (bytes,)),
}
_EXCHANGE_TYPES = (int, int, *_TYPES[EXCHANGE][1])
# One packer for all: making one costs more than packing a gene.
_PACKER = msgpack.Packer()
_EXCHANGE_HEAD = _PACKER.pack_array_header(2 + len(Exchange._fields))


def pack(*values: object) -> bytes:
    return _PACKER.pack(values)


def unpack(packed: bytes) -> tuple[Any, ...]:
    try:
        values = msgpack.unpackb(
            packed, use_list=False, max_array_len=MAX_ARRAY, max_map_len=MAX_ARRAY
        )
    except (ValueError, TypeError, OverflowError) as error:
        raise WireError(f"not msgpack: {error}") from None
    if type(values) is not tuple:
        raise WireError("not an array")
    return values


def fields(values: object, types: tuple[type, ...], start: int = 1) -> tuple[Any, ...]:
    """Return the fields of an array from `start` on, checked. No integer may be negative."""
    if type(values) is not tuple:
        raise WireError("not an array")
    found = values[start : start + len(types)]
    if tuple(map(type, found)) != types:
        raise WireError("a field is missing or of the wrong type")
    for value in found:
        if type(value) is int and value < 0:
            raise WireError("a field is negative")
    return found


def optional(values: tuple[Any, ...], at: int) -> int:
    """Return an integer field that not every sender has, or else 0."""
    value = values[at] if at < len(values) else 0
    return value if type(value) is int and value > 0 else 0


def optional_bytes(values: tuple[Any, ...], at: int) -> bytes:
    value = values[at] if at < len(values) else b""
    return value if type(value) is bytes else b""


def encode_hello(hello: Hello) -> bytes:
    return pack(VERSION, HELLO, *hello)


def encode_open(message: Open) -> bytes:
    return pack(VERSION, OPEN, *(message if message.noise else message[:-1]))


def encode_exchange(numbers: tuple[int, ...], items: Sequence[bytes]) -> bytes:
    """`numbers` are the integer fields of an `Exchange`; each item is packed already."""
    head = _PACKER.pack((VERSION, EXCHANGE, *numbers))[1:]
    return b"".join((_EXCHANGE_HEAD, head, _PACKER.pack_array_header(len(items)), *items))


def encode_sealed(sealed: bytes) -> bytes:
    return pack(VERSION, SEALED_EXCHANGE, sealed)


def encode_paper(statement: bytes) -> bytes:
    return pack(VERSION, PAPER, statement)


def decode_control(datagram: bytes) -> Control:
    values = unpack(datagram)
    # Nearly all are exchanges of this version, which can be checked in two steps.
    if tuple(map(type, values)) == _EXCHANGE_TYPES and values[:2] == (VERSION, EXCHANGE):
        if min(values[:-1]) < 0:
            raise WireError("a field is negative")
        return tuple.__new__(Exchange, values[2:])
    if len(values) < 2 or type(values[0]) is not int:
        raise WireError("no version")
    if type(values[1]) is not int or values[1] not in _TYPES:
        raise WireError("unknown type")
    if values[0] != VERSION:
        raise VersionError(values[0])
    message_type, types = _TYPES[values[1]]
    found = fields(values, types, 2)
    if values[1] == OPEN:
        found += optional(values, 2 + len(types)), optional_bytes(values, 3 + len(types))
    message: Control = tuple.__new__(message_type, found)
    return message
