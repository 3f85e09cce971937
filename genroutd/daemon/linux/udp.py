"""What the daemon's UDP sockets have in common."""

import socket

MAPPED = "::ffff:"
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


def as_ipv6(address: str) -> str:
    return address if ":" in address else MAPPED + address


def enlarge_buffers(sock: socket.socket, receive: int, send: int) -> None:
    """Without CAP_NET_ADMIN, the host's limits cap them."""
    for forced, capped, size in (
        (_SO_RCVBUFFORCE, socket.SO_RCVBUF, receive),
        (_SO_SNDBUFFORCE, socket.SO_SNDBUF, send),
    ):
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, size)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, capped, size)
