"""The kernel's network interfaces, kept current from netlink events."""

import asyncio
import errno
import socket
from collections.abc import Callable
from dataclasses import dataclass, field

from genroutd.daemon.linux.netlink import BUFFER, Message, Netlink, open_netlink
from genroutd.daemon.linux.rtnl import rtnl

MIN_MTU = 1280

_UP, _LOOPBACK, _RUNNING, _LOWER_UP = 0x1, 0x8, 0x40, 0x10000
_DAD_FAILED, _TENTATIVE = 0x08, 0x40
_LINK_SCOPE = 253
_EVENTS_AT_ONCE = 256


@dataclass(slots=True)
class Interface:
    index: int
    name: str = ""
    flags: int = 0
    mtu: int = 0
    port_of: int | None = None  # The index of the bridge or bond that takes its frames.
    addresses: dict[str, int] = field(default_factory=dict)  # Link-local ones, with their flags.

    @property
    def is_up(self) -> bool:
        return bool(self.flags & _UP)

    @property
    def is_loopback(self) -> bool:
        return bool(self.flags & _LOOPBACK)

    @property
    def has_carrier(self) -> bool:
        return bool(self.flags & _RUNNING and self.flags & _LOWER_UP)

    def usable_addresses(self) -> list[str]:
        unusable = _TENTATIVE | _DAD_FAILED
        return [address for address, flags in self.addresses.items() if not flags & unusable]

    def duplicate_addresses(self) -> list[str]:
        return [address for address, flags in self.addresses.items() if flags & _DAD_FAILED]


class InterfaceWatcher:
    """Calls `changed` with the index of a link after each event on it, so no flap is missed."""

    def __init__(self, netlink: Netlink, changed: Callable[[int], None]) -> None:
        self.interfaces: dict[int, Interface] = {}
        self._netlink = netlink
        self._changed = changed
        self._events = open_netlink(rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV6_IFADDR)
        self._events.setblocking(False)

    def start(self, settle: Callable[[], None]) -> None:
        """Report every link now, then each change. `settle` follows each batch of changes."""
        self._read_all()
        asyncio.get_running_loop().add_reader(self._events, self._read_events, settle)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()

    def _read_all(self) -> None:
        before, self.interfaces = self.interfaces, {}
        for message in self._netlink.links() + self._netlink.ipv6_addresses():
            self._apply(message)
        for index in [*before.keys() - self.interfaces.keys(), *self.interfaces]:
            self._changed(index)

    def _read_events(self, settle: Callable[[], None]) -> None:
        for _ in range(_EVENTS_AT_ONCE):
            try:
                data = self._events.recv(BUFFER)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                # Events were lost. Those still queued are older than a fresh list would be.
                discard_events(self._events)
                self._read_all()
                break
            for message in self._netlink.parse(data):
                if self._apply(message):
                    self._changed(message["index"])
        settle()

    def _apply(self, message: Message) -> bool:
        """Return whether `message` was about a link or its link-local address."""
        kind, index = message["header"]["type"], message.get("index")
        if kind in (rtnl.RTM_NEWADDR, rtnl.RTM_DELADDR):
            if message["scope"] != _LINK_SCOPE or index not in self.interfaces:
                return False
            # On a point-to-point link IFA_ADDRESS may be the other end's.
            address = message.get_attr("IFA_LOCAL") or message.get_attr("IFA_ADDRESS")
            if kind == rtnl.RTM_NEWADDR:
                self.interfaces[index].addresses[address] = message["flags"]
            else:
                self.interfaces[index].addresses.pop(address, None)
        elif message.get("family") != socket.AF_UNSPEC:
            return False  # A bridge tells of its ports with link messages too.
        elif kind == rtnl.RTM_DELLINK:
            self.interfaces.pop(index, None)
        elif kind == rtnl.RTM_NEWLINK and (mtu := message.get_attr("IFLA_MTU")) is not None:
            interface = self.interfaces.setdefault(index, Interface(index))
            name = message.get_attr("IFLA_IFNAME")
            interface.name = (
                name if isinstance(name, str) else name.decode(errors="backslashreplace")
            )
            interface.flags, interface.mtu = message["flags"], mtu
            interface.port_of = message.get_attr("IFLA_MASTER")
            if (
                interface.port_of
                and message.get_nested("IFLA_LINKINFO", "IFLA_INFO_SLAVE_KIND") == "vrf"
            ):
                interface.port_of = None
        else:
            return False  # Wireless events come as link messages with no MTU.
        return True


def discard_events(events: socket.socket) -> None:
    """Empty a non-blocking netlink socket."""
    for _ in range(1 << 16):
        try:
            events.recv(1)
        except BlockingIOError:
            return
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
