"""Requests to the kernel's netlink: the loop that carries them all, and those about links.

pyroute2 builds and reads the messages. Its own sockets cannot run on uvloop, and the kernel
answers these requests before the call that sends them returns, so a plain socket carries them.
"""

import errno
import ipaddress
import os
import socket
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from genroutd.daemon.linux.rtnl import (
    IFA_F_NODAD,
    NLM_F_CREATE,
    NLM_F_DUMP,
    NLM_F_EXCL,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
    Marshal,
    ifaddrmsg,
    ifinfmsg,
    rtmsg,
    rtnl,
)

Message = Any  # One of pyroute2's, which have no types.

BUFFER = 1 << 16
MAIN_TABLE, LOCAL_TABLE = 254, 255
PROTOCOL = 103  # Of our routes. It is the letter g, and no other router has it.
METRIC = 2048
ROUTE_EVENTS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE
    | rtnl.RTMGRP_IPV6_IFADDR
    | rtnl.RTMGRP_IPV6_ROUTE
)
_UNICAST, _MULTICAST, _UNREACHABLE = 1, 5, 7
_ON_LINK = 4
_HOST_SCOPE = 254
_DEPRECATED = {"ifa_preferred": 0, "ifa_valid": 2**32 - 1}
_NO_GENERATED_ADDRESS = 1
_IFF_UP = 1
_AF_SPEC, _INET_CONF, _SRC_VALID_MARK = 26, 1, 24
_KIND_BITS = 0x3FFF  # Of an attribute. The others are flags.
_HEADER = struct.Struct("IHH8x")


class Place(NamedTuple):
    table: int
    metric: int
    protocol: int = PROTOCOL


def open_netlink(groups: int = 0) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    sock.bind((0, groups))
    return sock


def attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at + 4 <= len(data):
        length, kind = struct.unpack_from("HH", data, at)
        found[kind & _KIND_BITS] = data[at + 4 : at + length]
        at += max(length + 3 & ~3, 4)
    return found


def raw_messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each message's type and content, for where pyroute2's parser would take too long."""
    at = 0
    while at < len(data):
        length, kind, _ = _HEADER.unpack_from(data, at)
        yield kind, data[at + _HEADER.size : at + length]
        at += max(length + 3 & ~3, _HEADER.size)


def pack(kind: int, flags: int, content: bytes) -> bytes:
    return _HEADER.pack(_HEADER.size + len(content), kind, NLM_F_REQUEST | flags) + content


def ask_in_parts(sock: socket.socket, messages: bytes) -> Iterator[list[tuple[int, bytes]]]:
    """Send `messages`, and yield the type and content of the answers, a few hundred at a time.

    The kernel has its answer ready when `send` returns, and the next part when `recv` does. So this
    never waits. It raises the first refusal as OSError only when it has emptied the socket.
    """
    sock.send(messages)
    refusal = overflow = 0
    while True:
        try:
            part = list(raw_messages(sock.recv(BUFFER, socket.MSG_DONTWAIT)))
        except BlockingIOError:
            break
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            overflow = errno.ENOBUFS  # The refusals that did fit say more.
            continue
        if part[-1][0] in (NLMSG_DONE, NLMSG_ERROR):
            code = -struct.unpack_from("i", part.pop()[1])[0]
            refusal = refusal or code
        yield part
    if code := refusal or overflow:
        raise OSError(code, os.strerror(code))


def ask(sock: socket.socket, messages: bytes) -> list[tuple[int, bytes]]:
    return [answer for part in ask_in_parts(sock, messages) for answer in part]


_MESSAGES = {
    rtnl.RTM_NEWLINK: ifinfmsg,
    rtnl.RTM_DELLINK: ifinfmsg,
    rtnl.RTM_NEWADDR: ifaddrmsg,
    rtnl.RTM_DELADDR: ifaddrmsg,
    rtnl.RTM_NEWROUTE: rtmsg,
}


class Netlink:
    """Each method raises OSError if the kernel refuses."""

    def __init__(self) -> None:
        self._socket = open_netlink()
        self._marshal = Marshal()
        self._marshal.msg_map.update(_MESSAGES)

    def close(self) -> None:
        self._socket.close()

    def parse(self, data: bytes) -> Iterator[Message]:
        messages: Iterator[Message] = self._marshal.parse(data)
        return messages

    def links(self) -> list[Message]:
        return self._request(ifinfmsg(), rtnl.RTM_GETLINK, NLM_F_DUMP)

    def link(self, index: int) -> Message:
        return self._request(ifinfmsg(), rtnl.RTM_GETLINK, index=index)[0]

    def ipv6_addresses(self) -> list[Message]:
        return self._request(ifaddrmsg(), rtnl.RTM_GETADDR, NLM_F_DUMP, family=socket.AF_INET6)

    def interface_towards(self, ip: str, *more: tuple[str, object]) -> int | None:
        """Return the index of the interface by which the kernel would send to `ip`."""
        index: int | None = self._route_attribute(ip, "RTA_OIF", *more)
        return index

    def source_towards(self, ip: str) -> str | None:
        source: str | None = self._route_attribute(ip, "RTA_PREFSRC")
        return source

    def _route_attribute(self, ip: str, name: str, *more: tuple[str, object]) -> Any:
        address = ipaddress.ip_address(ip)
        fields = {"family": _family(address.version), "dst_len": address.max_prefixlen}
        try:
            routes = self._request(
                rtmsg(), rtnl.RTM_GETROUTE, attrs=[("RTA_DST", ip), *more], **fields
            )
        except OSError:
            return None
        return routes[0].get_attr(name)

    def reset(self, index: int, name: str, mtu: int) -> None:
        """This leaves the link down: older kernels rename no other, and IPv6 must start afresh."""
        self._request(ifinfmsg(), rtnl.RTM_SETLINK, index=index, flags=0, change=_IFF_UP)
        attrs = [("IFLA_IFNAME", name), ("IFLA_MTU", mtu)]
        self._request(ifinfmsg(), rtnl.RTM_SETLINK, index=index, attrs=attrs)

    def judge_sources_by_mark(self, index: int) -> None:
        """Set `src_valid_mark`, which a service cannot do through /proc."""
        setting = attribute(_SRC_VALID_MARK, struct.pack("I", 1))
        nested = attribute(_AF_SPEC, attribute(socket.AF_INET, attribute(_INET_CONF, setting)))
        ask(self._socket, pack(rtnl.RTM_SETLINK, 0, struct.pack("4xi8x", index) + nested))

    def release(self, index: int) -> None:
        """Take a link out of its VRF or bond."""
        self._request(ifinfmsg(), rtnl.RTM_SETLINK, index=index, attrs=[("IFLA_MASTER", 0)])

    def bring_up(self, index: int, mtu: int, burst: int) -> None:
        """Bring a link up with no link-local address, and so with no router solicitations.

        `burst` is the most TCP segments that the kernel hands it at once.
        """
        inet6 = {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", _NO_GENERATED_ADDRESS)]}
        attrs = [
            ("IFLA_MTU", mtu),
            ("IFLA_GSO_MAX_SEGS", burst),
            ("IFLA_AF_SPEC", {"attrs": [("AF_INET6", inet6)]}),
        ]
        self._request(ifinfmsg(), rtnl.RTM_SETLINK, index=index, attrs=attrs)
        self._request(ifinfmsg(), rtnl.RTM_SETLINK, index=index, flags=_IFF_UP, change=_IFF_UP)

    def set_address(self, index: int, address: str, present: bool) -> None:
        """Add or remove `address/length`. It is usable at once, with no duplicate detection.

        One with no subnet is for anycast, and the kernel is kept from choosing it as a source.
        """
        interface = ipaddress.ip_interface(address)
        anycast = interface.network.num_addresses == 1
        attrs: list[tuple[str, object]] = [
            ("IFA_LOCAL", str(interface.ip)),
            ("IFA_ADDRESS", str(interface.ip)),
        ]
        if anycast and interface.version == 6:
            attrs.append(("IFA_CACHEINFO", _DEPRECATED))
        self._request(
            ifaddrmsg(),
            rtnl.RTM_NEWADDR if present else rtnl.RTM_DELADDR,
            NLM_F_CREATE | NLM_F_EXCL if present else 0,
            family=_family(interface.version),
            prefixlen=interface.network.prefixlen,
            flags=IFA_F_NODAD,
            index=index,
            scope=_HOST_SCOPE if anycast else 0,
            attrs=attrs,
        )

    def set_route(
        self, index: int, prefix: str, place: Place, present: bool, gateway: bytes = b""
    ) -> None:
        """Add or remove a route to a link, or with index 0, an `unreachable` route.

        It never replaces one of the host's own.
        """
        network = ipaddress.ip_network(prefix)
        attrs: list[tuple[str, object]] = [
            ("RTA_DST", str(network.network_address)),
            ("RTA_PRIORITY", place.metric),
            ("RTA_TABLE", place.table),
        ]
        kind = _UNREACHABLE
        if index:
            kind = _MULTICAST if network.is_multicast else _UNICAST
            attrs.append(("RTA_OIF", index))
        if gateway:
            hop = ipaddress.ip_address(gateway)
            via = "RTA_VIA", {"family": _family(hop.version), "addr": str(hop)}
            attrs.append(("RTA_GATEWAY", str(hop)) if hop.version == network.version else via)
        self._request(
            rtmsg(),
            rtnl.RTM_NEWROUTE if present else rtnl.RTM_DELROUTE,
            NLM_F_CREATE if present else 0,
            family=_family(network.version),
            dst_len=network.prefixlen,
            proto=place.protocol,
            type=kind,
            flags=_ON_LINK if len(gateway) == 4 else 0,
            attrs=attrs,
        )

    def _request(self, message: Message, kind: int, mode: int = 0, **fields: Any) -> list[Message]:
        for name, value in fields.items():
            message[name] = value
        message["header"]["type"] = kind
        message["header"]["flags"] = NLM_F_REQUEST | mode
        message.encode()
        answers = ask(self._socket, message.data)
        return list(self.parse(b"".join(pack(its, 0, content) for its, content in answers)))


def _family(version: int) -> int:
    return socket.AF_INET6 if version == 6 else socket.AF_INET
