"""The names and numbers that one daemon has in the kernel, so that a host can run several."""

import contextlib
import socket
from typing import NamedTuple

MAX_INSTANCES = 8
# On all that must stay outside any mesh: the links to peers, and checks of an uplink.
MARK = 7466
_FIRST_TABLE = 7466
_FIRST_GUARD_PROTOCOL = 104
GUARD_PROTOCOLS = range(_FIRST_GUARD_PROTOCOL, _FIRST_GUARD_PROTOCOL + MAX_INSTANCES)


class Instance(NamedTuple):
    number: int = 0

    @property
    def device(self) -> str:
        return f"gen{self.number}"

    @property
    def firewall_table(self) -> str:
        return f"genroutd{self.number or ''}"

    @property
    def guard_protocol(self) -> int:
        """Not that of our routes, or a router that passes those on would pass on guards."""
        return GUARD_PROTOCOLS[self.number]

    @property
    def outside_table(self) -> int:
        return _FIRST_TABLE + 2 * self.number

    @property
    def exit_table(self) -> int:
        return self.outside_table + 1


INSTANCES = [Instance(number) for number in range(MAX_INSTANCES)]


def device_indexes() -> set[int]:
    """Return those of all the meshes on this host."""
    found = set()
    for instance in INSTANCES:
        with contextlib.suppress(OSError):
            found.add(socket.if_nametoindex(instance.device))
    return found
