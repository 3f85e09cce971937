"""Where a peer is, and the control datagrams by which it is found and proves that."""

from enum import IntEnum
from typing import NamedTuple

from genroutd.wire import VERSION, WireError
from genroutd.wire.control import fields, optional, optional_bytes, pack, unpack

TOKEN, KNOCK, PUNCH = 3, 4, 8
_KINDS = [bytes([VERSION, kind]) for kind in (TOKEN, KNOCK, PUNCH)]
UDP, TLS = 0, -1


class Endpoint(NamedTuple):
    ip: str
    port: int
    via: int = UDP  # Our port for peers, a TLS connection, or the number of a further socket.

    def __str__(self) -> str:
        place = f"[{self.ip}]:{self.port}" if ":" in self.ip else f"{self.ip}:{self.port}"
        return place + " by TLS" * (self.via == TLS)


class Stage(IntEnum):
    TRY = 0
    HEARD = 1
    CHOSEN = 2


class Punch(NamedTuple):
    """Looks for a way to a member that a hub has introduced."""

    nonce: bytes
    stage: Stage


class Token(NamedTuple):
    """Shorter than any other control datagram, so that it can answer a stranger."""

    node: int  # The low 32 bits of the sender's identity.
    token: bytes


class Knock(NamedTuple):
    node: int
    boot: int
    token: bytes
    proof: bytes = b""  # A member's signature of the rest, with its certificate.
    slot: int = 0  # Tells apart the tunnels that one node dials to another.

    @property
    def content(self) -> bytes:
        return pack(self.node, self.boot, self.token, *[self.slot] * bool(self.slot))


def encode_peering(message: Token | Knock | Punch) -> bytes:
    return pack(VERSION, {Token: TOKEN, Knock: KNOCK, Punch: PUNCH}[type(message)], *message)


def decode_peering(datagram: bytes) -> Token | Knock | Punch | None:
    """Return None for a control datagram of another type."""
    if datagram[1:3] not in _KINDS:
        return None
    values = unpack(datagram)
    if datagram[2] == TOKEN:
        return Token(*fields(values, (int, bytes), 2))
    if datagram[2] == PUNCH:
        nonce, stage = fields(values, (bytes, int), 2)
        if stage > Stage.CHOSEN:
            raise WireError("no such stage")
        return Punch(nonce, Stage(stage))
    node, boot, token = fields(values, (int, int, bytes), 2)
    return Knock(node, boot, token, optional_bytes(values, 5), optional(values, 6))
