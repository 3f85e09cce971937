"""What a radio's driver says of its neighbours' rates and its channel, by nl80211."""

import contextlib
import socket
import struct
import sys
from typing import NamedTuple

from genroutd.daemon.linux.netlink import ask, attribute, attributes, open_netlink, pack

MAC_EFFICIENCY = 0.6  # Of the bit rate, where the driver does not estimate the throughput itself.
_NETLINK_GENERIC, _CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 16, 3, 1, 2
_GET_INTERFACE, _GET_STATION, _GET_SURVEY, _DUMP = 5, 17, 50, 0x300
_INTERFACE, _MAC, _STATION, _SURVEY = 3, 6, 21, 84
_TX_BITRATE, _EXPECTED_KBPS, _BITRATE_100KBPS = 8, 27, 5
_IN_USE, _TIME, _TIME_BUSY = 3, 4, 5
_GET_NEIGHBOUR, _NEIGHBOUR_IP, _NEIGHBOUR_MAC = 30, 1, 2
_NEIGHBOUR = struct.Struct("B3xi4x")  # Family and interface.


class ChannelTime(NamedTuple):
    """Milliseconds since the radio started."""

    listened: int
    busy: int


def is_radio(index: int) -> bool:
    return bool(_ask(_GET_INTERFACE, 0, index))


def station_rates(index: int) -> dict[str, float]:
    """Return the bit/s to each neighbour, by each of its IPv6 addresses that the host knows."""
    by_mac = {}
    for station in _ask(_GET_STATION, _DUMP, index):
        figures = attributes(station.get(_STATION, b""))
        bit_rate = 1e5 * _number(attributes(figures.get(_TX_BITRATE, b"")), _BITRATE_100KBPS)
        by_mac[station.get(_MAC)] = (
            1e3 * _number(figures, _EXPECTED_KBPS) or MAC_EFFICIENCY * bit_rate
        )
    rates = {}
    with open_netlink() as sock:
        request = pack(_GET_NEIGHBOUR, _DUMP, _NEIGHBOUR.pack(socket.AF_INET6, 0))
        for _, content in ask(sock, request):
            found = attributes(content[_NEIGHBOUR.size :])
            rate = by_mac.get(found.get(_NEIGHBOUR_MAC, b""))
            if rate and _NEIGHBOUR.unpack_from(content)[1] == index:
                rates[socket.inet_ntop(socket.AF_INET6, found[_NEIGHBOUR_IP])] = rate
    return rates


def channel_time(index: int) -> ChannelTime | None:
    """Not every driver counts it."""
    for channel in _ask(_GET_SURVEY, _DUMP, index):
        figures = attributes(channel.get(_SURVEY, b""))
        if figures.keys() >= {_IN_USE, _TIME, _TIME_BUSY}:
            return ChannelTime(_number(figures, _TIME), _number(figures, _TIME_BUSY))
    return None


def _ask(command: int, flags: int, index: int) -> list[dict[int, bytes]]:
    """Return nothing if the kernel has no nl80211, or the interface is no radio."""
    with (
        contextlib.suppress(OSError),
        socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC) as sock,
    ):
        name = attribute(_FAMILY_NAME, b"nl80211\0")
        family = _number(_generic(sock, _CONTROLLER, _GET_FAMILY, 0, name)[0], _FAMILY_ID)
        return _generic(
            sock, family, command, flags, attribute(_INTERFACE, struct.pack("I", index))
        )
    return []


def _generic(
    sock: socket.socket, family: int, command: int, flags: int, content: bytes
) -> list[dict[int, bytes]]:
    answers = ask(sock, pack(family, flags, bytes([command, 1, 0, 0]) + content))
    return [attributes(answer[4:]) for _, answer in answers]


def _number(found: dict[int, bytes], kind: int) -> int:
    return int.from_bytes(found.get(kind, b""), sys.byteorder)
