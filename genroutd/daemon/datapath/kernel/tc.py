"""Puts a program on an interface, as `tc filter replace ... bpf da` does.

These requests are made between two packets and must return in microseconds, so they go straight
to netlink: pyroute2's blocking calls cannot run inside an event loop.
"""

import contextlib
import socket
import struct
from typing import NamedTuple

from genroutd.daemon.linux.netlink import ask, attribute, open_netlink, pack

_NEW_QDISC, _DELETE_QDISC, _NEW_FILTER, _DELETE_FILTER, _GET_FILTER = 36, 37, 44, 45, 46
_GET_QDISC, _ROOT = 38, 0xFFFFFFFF
_IPV4, _IPV6, _ANY_PROTOCOL = 0x0800, 0x86DD, 3
_REPLACE, _EXCLUSIVE, _CREATE, _DUMP = 0x100, 0x200, 0x400, 0x300
_CLSACT = (0xFFFF0000, 0xFFFFFFF1, 0)
_INGRESS, _EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
_KIND, _OPTIONS = 1, 2
_BPF_DESCRIPTOR, _BPF_NAME, _BPF_FLAGS, _DIRECT_ACTION = 6, 7, 8, 1
# The filter's handle says whose the qdisc is, so that this is still known after `kill -9`.
_GUEST, _OWNER = 0x6765, 0x6766
_HEAD = struct.Struct("4xi3I")  # Interface, handle, parent, and preference with protocol.


class Filter(NamedTuple):
    hook: int
    preference: int
    protocol: int


# The last, so that the operator's filters see a packet first. tc gives one that names no
# preference a lower one than any that it finds up here.
PREFERENCE = 65535
INGRESS, EGRESS = Filter(_INGRESS, PREFERENCE, _IPV6), Filter(_EGRESS, PREFERENCE, _ANY_PROTOCOL)


def relay(address_size: int, instance: int) -> Filter:
    """A preference serves one protocol, and the hubs of two meshes may share an interface."""
    is_ipv4 = address_size == 4
    return Filter(_INGRESS, PREFERENCE - 1 - is_ipv4 - 2 * instance, _IPV4 if is_ipv4 else _IPV6)


def attach(index: int, program: int, its: Filter = INGRESS) -> None:
    """Replaces the filter that a killed daemon left. Shares the qdisc with whoever else uses it."""
    try:
        _request(_NEW_QDISC, _CREATE | _EXCLUSIVE, index, _CLSACT, attribute(_KIND, b"clsact\0"))
        handle = _OWNER
    except FileExistsError:
        handle = _OWNER if (its.preference, _OWNER) in _filters(index, its.hook) else _GUEST
    options = (
        attribute(_BPF_DESCRIPTOR, struct.pack("I", program))
        + attribute(_BPF_NAME, b"genroutd\0")
        + attribute(_BPF_FLAGS, struct.pack("I", _DIRECT_ACTION))
    )
    attributes = attribute(_KIND, b"bpf\0") + attribute(_OPTIONS, options)
    _request(_NEW_FILTER, _CREATE | _REPLACE, index, _place(its, handle), attributes)


def is_attached(index: int, its: Filter = INGRESS) -> bool:
    ours = {(its.preference, _GUEST), (its.preference, _OWNER)}
    return not _filters(index, its.hook).isdisjoint(ours)


def has_chosen_queue(index: int) -> bool:
    """Whether someone has given the interface a qdisc. The kernel's own has no handle."""
    heads = map(_HEAD.unpack_from, _request(_GET_QDISC, _DUMP, index, (0, 0, 0), b""))
    return any((its, parent) == (index, _ROOT) and handle for its, handle, parent, _ in heads)


def detach(index: int, its: Filter = INGRESS) -> None:
    """Remove our filter, and the qdisc too if we added it and nobody else has come to use it."""
    with contextlib.suppress(OSError):
        owner = (its.preference, _OWNER) in _filters(index, its.hook)
        place = _place(its, _OWNER if owner else _GUEST)
        _request(_DELETE_FILTER, 0, index, place, attribute(_KIND, b"bpf\0"))
        if owner and not (_filters(index, _INGRESS) or _filters(index, _EGRESS)):
            _request(_DELETE_QDISC, 0, index, _CLSACT, attribute(_KIND, b"clsact\0"))


def _place(its: Filter, handle: int) -> tuple[int, int, int]:
    return handle, its.hook, its.preference << 16 | socket.htons(its.protocol)


def _filters(index: int, hook: int) -> set[tuple[int, int]]:
    """Return the preference and the handle of each."""
    heads = map(_HEAD.unpack_from, _request(_GET_FILTER, _DUMP, index, (0, hook, 0), b""))
    return {(info >> 16, handle) for _, handle, _, info in heads if handle}


def _request(
    kind: int, flags: int, index: int, place: tuple[int, int, int], rest: bytes
) -> list[bytes]:
    with open_netlink() as sock:
        answers = ask(sock, pack(kind, flags, _HEAD.pack(index, *place) + rest))
    return [content for _, content in answers]
