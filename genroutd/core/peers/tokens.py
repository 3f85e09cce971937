"""Tokens that show who receives at an endpoint, with nothing kept until one comes back."""

import hmac

from genroutd.core.base.node import Node
from genroutd.wire.peering import Endpoint

LIFETIME = 30.0
_TICKS_A_SECOND = 100
_STAMP_SIZE, _STAMPS = 2, 1 << 16
_MAC_SIZE = 4  # Guessing is no use without the mesh's key.


class Tokens:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._secret = b""

    def issue(self, remote: Endpoint) -> bytes:
        self._secret = self._secret or self._node.rng.randbytes(32)
        return self._token(remote, self._tick())

    def issued_at(self, remote: Endpoint, token: bytes) -> float | None:
        """Return None unless it was lately sent to `remote`."""
        now = self._tick()
        age = (now - int.from_bytes(token[:_STAMP_SIZE])) % _STAMPS
        fresh = self._secret and age <= LIFETIME * _TICKS_A_SECOND
        if fresh and hmac.compare_digest(token, self._token(remote, now - age)):
            return (now - age) / _TICKS_A_SECOND
        return None

    def _tick(self) -> int:
        return int(self._node.now * _TICKS_A_SECOND)

    def _token(self, remote: Endpoint, tick: int) -> bytes:
        mac = hmac.digest(self._secret, f"{remote} {tick}".encode(), "sha256")
        return (tick % _STAMPS).to_bytes(_STAMP_SIZE) + mac[:_MAC_SIZE]
