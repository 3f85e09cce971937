"""What the daemon's UDP sockets have in common."""

import contextlib
import ctypes
import errno
import fcntl
import socket
import struct
import sys
import time
from collections.abc import Sequence

from genroutd.daemon.linux.abi import ABI
from genroutd.daemon.linux.instance import MARK
from genroutd.errors import GenroutdError
from genroutd.wire import OUTER_HEADERS

MAPPED = "::ffff:"
UDP_SEGMENT = 103
# The old form, which SO_TIMESTAMP and SIOCGSTAMP have by their first numbers.
TIMEVAL = struct.Struct("ll")
_SO_RCVBUFFORCE, _SIOCGSTAMP = 33, 0x8906
_LONGEST_WAIT = 10.0  # More than this is a step of the wall clock.
_IPV6_MTU, _LEAST_MTU, _IPV4_OUTER_HEADERS = 24, 1280, 28

Ancillary = list[tuple[int, int, bytes]]
SocketAddress = tuple[str, int, int, int]


def as_ipv6(address: str) -> str:
    return address if ":" in address else MAPPED + address


def sent_from(address: str, index: int = 0) -> Ancillary:
    """Return what pins a datagram's source address, and its interface if `index` is given."""
    info = socket.inet_pton(socket.AF_INET6, as_ipv6(address)) + struct.pack("I", index)
    return [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info)]


def stay_outside(sock: socket.socket) -> None:
    """Mark a socket's packets, so that no route into a mesh takes them. A process that may not do
    that can have no such routes either."""
    with contextlib.suppress(PermissionError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, MARK)


def segmented(size: int) -> tuple[int, int, bytes]:
    """Return what has the kernel cut a batch into datagrams of `size`."""
    return socket.IPPROTO_UDP, UDP_SEGMENT, size.to_bytes(2, sys.byteorder)


def segment_size(ancillary: Ancillary) -> int:
    cuts = (value for level, _, value in ancillary if level == socket.IPPROTO_UDP)
    return int.from_bytes(next(cuts, b""), sys.byteorder)


def route_room(address: SocketAddress) -> int:
    """The longest datagram that fits what the kernel knows of the path's MTU. Sends nothing."""
    headers = _IPV4_OUTER_HEADERS if address[0].startswith(MAPPED) else OUTER_HEADERS
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            stay_outside(probe)
            probe.connect(address)
            return probe.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU) - headers
    except OSError:
        return _LEAST_MTU - headers


def port_error(port: int, error: OSError) -> GenroutdError:
    taken = error.errno == errno.EADDRINUSE
    hint = "; does another genroutd have it?" if taken else ""
    return GenroutdError(f"cannot listen on UDP port {port}: {error.strerror}{hint}")


def enlarge_buffers(sock: socket.socket, receive: int, send: int) -> None:
    """Without CAP_NET_ADMIN, the host's limits cap them."""
    for forced, capped, size in (
        (_SO_RCVBUFFORCE, socket.SO_RCVBUF, receive),
        (ABI.so_sndbufforce, socket.SO_SNDBUF, send),
    ):
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, size)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, capped, size)


def last_stamp(sock: socket.socket) -> bytes:
    """Return when the kernel took in the datagram last read. The first call turns stamps on."""
    try:
        return fcntl.ioctl(sock, _SIOCGSTAMP, bytes(TIMEVAL.size))
    except OSError:
        return bytes(TIMEVAL.size)


def waited_since(timeval: bytes) -> float:
    """Return the seconds since the kernel stamped a datagram, or 0 if that is not known."""
    seconds, microseconds = TIMEVAL.unpack(timeval)
    # On a 32-bit host the seconds wrap in 2038.
    waited = float(time.time() - seconds - microseconds / 1e6) % 2**32
    return waited if 0 < waited < _LONGEST_WAIT else 0.0


def attach_program(sock: socket.socket, option: int, program: Sequence[Sequence[int]]) -> None:
    """Give a socket a classic BPF program."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *one) for one in program))
    pointer = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, option, pointer)
