"""The rates that the host's shapers and ports have. Layouts are those of linux/pkt_sched.h."""

import ctypes
import fcntl
import os
import socket
import struct
from collections.abc import Iterator
from math import inf

from genroutd.daemon.linux.netlink import ask, attributes, open_netlink, pack

EVENTS = 8  # RTMGRP_TC.
_GET_QDISC, _GET_CLASS, _DUMP = 38, 42, 0x300
_HEAD = struct.Struct("4xi3I")  # Interface, handle, parent and a word that we do not need.
_KIND, _OPTIONS = 1, 2
_TBF_PARAMETERS, _TBF_RATE64, _CAKE_RATE64 = 1, 4, 2
_HTB_PARAMETERS, _HTB_INIT, _HTB_CEILING64 = 1, 2, 7
_NETEM_FIXED_SIZE, _NETEM_RATE, _NETEM_RATE64 = 24, 6, 8
_RATE_AT, _CEILING_AT, _DEFAULT_CLASS_AT = 8, 20, 8
_SIOCETHTOOL, _GET_SETTINGS, _UNKNOWN_SPEEDS = 0x8946, 1, (0, 0xFFFF, 0xFFFF_FFFF)
_SETTINGS = struct.Struct("I8xH14xH14x")  # The command, and the two halves of the speed in Mbit/s.


def shaped_rates() -> dict[int, float]:
    """Return the bit/s of each interface that tbf, htb, cake or netem limits, by its index."""
    rates: dict[int, float] = {}
    with open_netlink() as sock:
        for index, handle, _, kind, options in _dump(sock, _GET_QDISC, 0):
            if kind == b"htb\0":
                default = _number(attributes(options).get(_HTB_INIT, b""), _DEFAULT_CLASS_AT)
                rate = _htb_ceiling(sock, index, handle | default)
            else:
                rate = _rate_of(kind, options)
            if 0 < rate < inf:
                rates[index] = min(8 * rate, rates.get(index, inf))
    return rates


def port_rate(interface: str) -> float | None:
    """Return the bit/s that a wired port has agreed on. A radio or a tunnel has none."""
    settings = ctypes.create_string_buffer(_SETTINGS.pack(_GET_SETTINGS, 0, 0))
    request = struct.pack("16sP", os.fsencode(interface), ctypes.addressof(settings))
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            fcntl.ioctl(sock, _SIOCETHTOOL, request.ljust(40, b"\0"))
    except OSError:
        return None
    _, low, high = _SETTINGS.unpack_from(settings.raw)
    speed: int = high << 16 | low
    return None if speed in _UNKNOWN_SPEEDS else 1e6 * speed


def _dump(
    sock: socket.socket, what: int, index: int
) -> Iterator[tuple[int, int, int, bytes, bytes]]:
    for _, content in ask(sock, pack(what, _DUMP, _HEAD.pack(index, 0, 0, 0))):
        its, handle, parent, _ = _HEAD.unpack_from(content)
        found = attributes(content[_HEAD.size :])
        yield its, handle, parent, found.get(_KIND, b""), found.get(_OPTIONS, b"")


def _rate_of(kind: bytes, options: bytes) -> float:
    """Return bytes a second, or 0. The wide field is there only if the narrow one is too small."""
    if kind == b"tbf\0":
        found = attributes(options)
        return _wide(found, _TBF_RATE64) or _number(found.get(_TBF_PARAMETERS, b""), _RATE_AT)
    if kind == b"netem\0":
        found = attributes(options[_NETEM_FIXED_SIZE:])
        return _wide(found, _NETEM_RATE64) or _number(found.get(_NETEM_RATE, b""), 0)
    return _wide(attributes(options), _CAKE_RATE64) if kind == b"cake\0" else 0


def _htb_ceiling(sock: socket.socket, index: int, handle: int) -> float:
    """Data takes the default class, which can borrow no more than any class above it has."""
    classes = {
        its: (parent, options) for _, its, parent, _, options in _dump(sock, _GET_CLASS, index)
    }
    least = inf
    while handle in classes:
        handle, options = classes.pop(handle)
        found = attributes(options)
        narrow = _number(found.get(_HTB_PARAMETERS, b""), _CEILING_AT)
        least = min(least, _wide(found, _HTB_CEILING64) or narrow or inf)
    return least


def _number(data: bytes, at: int) -> int:
    return int(struct.unpack_from("I", data, at)[0]) if len(data) >= at + 4 else 0


def _wide(found: dict[int, bytes], kind: int) -> int:
    return int(struct.unpack("Q", found[kind])[0]) if kind in found else 0
