"""The two control datagrams by which a peer proves where it is."""

from typing import NamedTuple

from genroutd.wire import VERSION
from genroutd.wire.control import fields, optional, optional_bytes, pack, unpack

TOKEN, KNOCK = 3, 4
_KINDS = bytes([VERSION, TOKEN]), bytes([VERSION, KNOCK])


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
        return pack(self.node, self.boot, self.token)


def encode_peering(message: Token | Knock) -> bytes:
    return pack(VERSION, TOKEN if isinstance(message, Token) else KNOCK, *message)


def decode_peering(datagram: bytes) -> Token | Knock | None:
    """Return None for a control datagram of another type."""
    if datagram[1:3] not in _KINDS:
        return None
    values = unpack(datagram)
    if datagram[2] == TOKEN:
        return Token(*fields(values, (int, bytes), 2))
    node, boot, token = fields(values, (int, int, bytes), 2)
    return Knock(node, boot, token, optional_bytes(values, 5), optional(values, 6))
