"""The groups that the host's programs have joined on gen0."""

import asyncio
from ipaddress import IPv6Address
from pathlib import Path
from typing import Any

from genroutd.core.base.outputs import GroupsReported
from genroutd.daemon.services.service import Service

# Site scope, with each set of flags that RFC 4291, 3306 and 3956 allow.
SITE_GROUPS = ("ff05::/16", "ff15::/16", "ff35::/16", "ff75::/16")
_MEMBERSHIPS = Path("/proc/net/igmp6")
_GAP = 0.05  # Gathers a burst of reports into one reading.


def joined_groups(table: bytes, index: int) -> list[IPv6Address]:
    """Read the kernel's table. A line begins with an interface's index, its name and a group."""
    rows = (line.split() for line in table.splitlines())
    return [IPv6Address(int(row[2], 16)) for row in rows if int(row[0]) == index]


class Multicast(Service):
    """The kernel's listener reports say when to look, and its own table says what is so."""

    def start(self) -> None:
        self._multicast = self.daemon.router.multicast
        self._due: asyncio.TimerHandle | None = None
        self._read_at = float("-inf")
        if device := self.daemon.device:
            for groups in SITE_GROUPS:
                device.add_group_route(groups)
            self.daemon.outputs[GroupsReported] = lambda _: self._read_soon(device.index)
            self._read_soon(device.index)

    def status(self) -> dict[str, Any]:
        return {"groups": len(self._multicast.groups)}

    def stop(self) -> None:
        if self._due:
            self._due.cancel()

    def _read_soon(self, index: int) -> None:
        if not self._due:
            delay = max(0.0, self._read_at + _GAP - self.daemon.now())
            self._due = asyncio.get_running_loop().call_later(delay, self._read, index)

    def _read(self, index: int) -> None:
        self._due, self._read_at = None, self.daemon.now()
        try:
            groups = joined_groups(_MEMBERSHIPS.read_bytes(), index)
        except OSError as error:
            self.daemon.log.warning("multicast", f"cannot read {_MEMBERSHIPS}: {error.strerror}")
            return
        self._multicast.listen(groups, self.daemon.now())
        self.daemon.pump()
