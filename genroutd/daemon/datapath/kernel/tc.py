"""Puts the program on an interface's ingress, as `tc filter replace ... bpf da` does.

These requests are made between two packets and must return in microseconds, so they go straight
to netlink: pyroute2's blocking calls cannot run inside an event loop.
"""

import contextlib
import os
import socket
import struct

PREFERENCE = 49000  # Late, so that the operator's own filters see a packet first.

_NEW_QDISC, _NEW_FILTER, _DELETE_FILTER = 36, 44, 45
_REQUEST_WITH_ACK, _REPLACE, _EXCLUSIVE, _CREATE = 0x5, 0x100, 0x200, 0x400
_CLSACT_HANDLE, _CLSACT_PARENT, _INGRESS = 0xFFFF0000, 0xFFFFFFF1, 0xFFFFFFF2
_KIND, _OPTIONS = 1, 2
_BPF_DESCRIPTOR, _BPF_NAME, _BPF_FLAGS, _DIRECT_ACTION = 6, 7, 8, 1
_HANDLE = 0x6765
_FILTER = (_HANDLE, _INGRESS, PREFERENCE << 16 | socket.htons(0x86DD))


def attach(index: int, program: int) -> None:
    """Replaces the filter that a killed daemon left. Shares the qdisc with whoever else uses it."""
    with contextlib.suppress(FileExistsError):
        place = (_CLSACT_HANDLE, _CLSACT_PARENT, 0)
        _request(_NEW_QDISC, _CREATE | _EXCLUSIVE, index, place, _attribute(_KIND, b"clsact\0"))
    options = (
        _attribute(_BPF_DESCRIPTOR, struct.pack("I", program))
        + _attribute(_BPF_NAME, b"genroutd\0")
        + _attribute(_BPF_FLAGS, struct.pack("I", _DIRECT_ACTION))
    )
    attributes = _attribute(_KIND, b"bpf\0") + _attribute(_OPTIONS, options)
    _request(_NEW_FILTER, _CREATE | _REPLACE, index, _FILTER, attributes)


def detach(index: int) -> None:
    """Remove our filter, if the interface and the filter are there."""
    with contextlib.suppress(OSError):
        _request(_DELETE_FILTER, 0, index, _FILTER, _attribute(_KIND, b"bpf\0"))


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def _request(kind: int, flags: int, index: int, place: tuple[int, int, int], rest: bytes) -> None:
    body = struct.pack("4xi3I", index, *place) + rest
    header = struct.pack("IHH8x", 16 + len(body), kind, _REQUEST_WITH_ACK | flags)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        netlink.send(header + body)
        (error,) = struct.unpack_from("i", netlink.recv(4096, socket.MSG_DONTWAIT), 16)
    if error:
        raise OSError(-error, os.strerror(-error))
