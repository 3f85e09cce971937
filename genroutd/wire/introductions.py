"""The items by which a hub introduces two of its peers to each other."""

import ipaddress
from collections.abc import Sequence
from typing import Any, NamedTuple

from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item
from genroutd.wire.peering import Endpoint

NONCE_SIZE = 8
MAX_ADDRESSES = 6
_PORT_SIZE = 2


class Offer(NamedTuple):
    nonce: bytes  # Punches for its sender must bear this.
    port: int
    addresses: Sequence[str]  # The host's own.
    is_reply: bool

    def values(self) -> tuple[Any, ...]:
        packed = [ipaddress.ip_address(text).packed for text in self.addresses]
        return self.nonce, self.port, packed, self.is_reply


class Introduced(NamedTuple):
    node: int
    offer: Offer | None  # None if the hub cannot introduce it.
    their_endpoint: Endpoint | None = None  # As the hub sees them.
    our_endpoint: Endpoint | None = None
    rtt_ms: int = 0  # Between the two, by the hub.

    def encode(self) -> bytes:
        ends = [
            ipaddress.ip_address(end.ip).packed + end.port.to_bytes(_PORT_SIZE) if end else b""
            for end in (self.their_endpoint, self.our_endpoint)
        ]
        offer = self.offer.values() if self.offer else ()
        return pack(Item.INTRODUCED, self.node, offer, *ends, self.rtt_ms)


def encode_introduce(target: int, offer: Offer) -> bytes:
    return pack(Item.INTRODUCE, target, offer.values())


def decode_introduce(item: tuple[Any, ...]) -> tuple[int, Offer]:
    target, offer = fields(item, (int, tuple))
    return target, _offer(offer)


def decode_introduced(item: tuple[Any, ...]) -> Introduced:
    node, offer, theirs, ours, rtt_ms = fields(item, (int, tuple, bytes, bytes, int))
    return Introduced(node, _offer(offer) if offer else None, _end(theirs), _end(ours), rtt_ms)


def _offer(values: tuple[Any, ...]) -> Offer:
    nonce, port, addresses, is_reply = fields(values, (bytes, int, tuple, bool), 0)
    if len(nonce) != NONCE_SIZE or not 0 < port < 2**16 or len(addresses) > MAX_ADDRESSES:
        raise WireError("an offer out of range")
    usable = (a for a in map(_ip, addresses) if not (a.is_loopback or a.is_multicast))
    return Offer(nonce, port, [str(a) for a in usable if not a.is_unspecified], is_reply)


def _end(packed: bytes) -> Endpoint | None:
    ip, port = packed[:-_PORT_SIZE], packed[-_PORT_SIZE:]
    return Endpoint(str(_ip(ip)), int.from_bytes(port)) if packed else None


def _ip(packed: object) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    if type(packed) is not bytes or len(packed) not in (4, 16):
        raise WireError("not an IP address")
    address = ipaddress.ip_address(packed)
    return getattr(address, "ipv4_mapped", None) or address
