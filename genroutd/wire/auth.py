"""Authentication of control datagrams with a shared key.

As in RFC 8967, the MAC covers the sender's link address. Replay is stopped by the cookies and
sequence numbers of the messages themselves.
"""

import hmac
from collections.abc import Sequence

MAC_SIZE = 16
# The MAC goes first, as a msgpack bin 8. No bare control datagram begins with these bytes.
MARK = bytes([0xC4, MAC_SIZE])
BODY_AT = len(MARK) + MAC_SIZE


def _mac(key: bytes, address: str, body: bytes) -> bytes:
    return hmac.digest(key, address.encode() + b"\0" + body, "sha256")[:MAC_SIZE]


def sign(body: bytes, key: bytes, address: str) -> bytes:
    return MARK + _mac(key, address, body) + body


def is_signed(datagram: bytes) -> bool:
    return datagram.startswith(MARK)


def body_of(datagram: bytes) -> bytes:
    """Return the message, with no check of its MAC."""
    return datagram[BODY_AT:] if is_signed(datagram) else datagram


def verify(datagram: bytes, keys: Sequence[bytes], address: str) -> bool:
    mac, body = datagram[len(MARK) : BODY_AT], datagram[BODY_AT:]
    return is_signed(datagram) and any(
        hmac.compare_digest(mac, _mac(key, address, body)) for key in keys
    )
