"""Tells the router what the host knows of each interface's rate, and of how busy it is."""

import asyncio
from math import inf
from pathlib import Path
from typing import NamedTuple

from genroutd.core.base.outputs import TrafficBegan
from genroutd.core.neighbours.rate import Told
from genroutd.daemon.linux import radios, shapers
from genroutd.daemon.linux.interfaces import discard_events
from genroutd.daemon.linux.netlink import open_netlink
from genroutd.daemon.services.service import Service

BUSY_GAP = 0.5  # Between readings, while any link carries traffic.
RADIO_GAP = 5.0
RADIO_WEIGHT = 1 / 4  # A radio's rate control wanders, so its figures are averaged, as logarithms.
REVIEW_DELAY = 0.05  # Gathers a burst of changes into one review.
_DEVICES = Path("/proc/thread-self/net/dev")
_RECEIVED, _SENT = 0, 8  # Columns of bytes there.


class _Reading(NamedTuple):
    at: float
    used: int  # Bits, or a radio's busy milliseconds,
    most: float  # and how many of those a second has room for.


class Rates(Service):
    """The operator's figure comes first. Otherwise the least of a shaper's, the radio's and the
    port's counts."""

    def start(self) -> None:
        self._shaped: dict[int, float] | None = None
        self._radios: dict[str, dict[str, float]] = {}  # With the rates of their neighbours.
        self._rates: dict[str, float] = {}  # Of each interface, or the mean of a radio's.
        self._traffic, self._radio_found = asyncio.Event(), asyncio.Event()
        self._due: asyncio.TimerHandle | None = None
        self._events = open_netlink(shapers.EVENTS)
        self._events.setblocking(False)
        asyncio.get_running_loop().add_reader(self._events, self._on_events)
        self.daemon.apply_rate = self._attach
        self.daemon.outputs[TrafficBegan] = lambda _: self._traffic.set()
        self.daemon.spawn(self._follow_traffic())
        self.daemon.spawn(self._follow_radios())

    def stop(self) -> None:
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()
        if self._due:
            self._due.cancel()

    def _attach(self, name: str) -> None:
        index = self.daemon.link_local.index_of(name)
        if index and not shapers.port_rate(name) and radios.is_radio(index):
            self._radios.setdefault(name, {})
            self._radio_found.set()
        else:
            self._radios.pop(name, None)
        self._tell(name)

    def _tell(self, name: str) -> None:
        daemon, index = self.daemon, self.daemon.link_local.index_of(name)
        if self._shaped is None:
            self._shaped = shapers.shaped_rates()
        port = shapers.port_rate(name) if index else None
        of_all = min(Told(self._shaped.get(index, inf), "shaper"), Told(port or inf, "port"))
        rates = {
            address: min(Told(rate, "radio"), of_all)
            for address, rate in self._radios.get(name, {}).items()
        }
        if by_hand := daemon.config.rate_of(name):
            rates = {"": Told(by_hand, "operator")}
        elif of_all.bps < inf:
            rates[""] = of_all
        self._rates.pop(name, None)
        if rates and index:
            self._rates[name] = sum(told.bps for told in rates.values()) / len(rates)
        daemon.router.set_rates(name, rates, daemon.now(), is_radio=name in self._radios)

    def _on_events(self) -> None:
        discard_events(self._events)
        self._shaped = None
        self._due = self._due or asyncio.get_running_loop().call_later(REVIEW_DELAY, self._review)

    def _review(self) -> None:
        self._due = None
        for name in self.daemon.link_local.interfaces:
            self._tell(name)
        self.daemon.pump()

    async def _follow_radios(self) -> None:
        await self._radio_found.wait()
        while True:
            for name, before in list(self._radios.items()):
                if index := self.daemon.link_local.index_of(name):
                    self._radios[name] = {
                        address: rate**RADIO_WEIGHT
                        * before.get(address, rate) ** (1 - RADIO_WEIGHT)
                        for address, rate in radios.station_rates(index).items()
                    }
                    self._tell(name)
                else:
                    del self._radios[name]
            self.daemon.pump()
            await asyncio.sleep(RADIO_GAP)

    async def _follow_traffic(self) -> None:
        router = self.daemon.router
        while await self._traffic.wait():
            before: dict[str, _Reading] = {}
            while any(link.gauge.flows is not None for link in router.links.ready):
                readings = self._read()
                for name in readings.keys() & before.keys():
                    (at, used, most), (then, used_then, _) = readings[name], before[name]
                    if at > then and used >= used_then:
                        router.set_busy(
                            name, (used - used_then) / (at - then) / most, self.daemon.now()
                        )
                before = readings
                await asyncio.sleep(BUSY_GAP)
            self._traffic.clear()

    def _read(self) -> dict[str, _Reading]:
        """These count other programs' traffic too, and on a radio that of other stations."""
        readings, now = {}, self.daemon.now()
        for line in _DEVICES.read_text(errors="backslashreplace").splitlines()[2:]:
            name, _, columns = line.strip().rpartition(":")
            index, counts = self.daemon.link_local.index_of(name), columns.split()
            if index and name in self._rates:
                size = int(counts[_SENT]) + int(counts[_RECEIVED]) * (name in self._radios)
                readings[name] = _Reading(now, 8 * size, self._rates[name])
                if name in self._radios and (time := radios.channel_time(index)):
                    readings[name] = _Reading(time.listened / 1000, time.busy, 1000)
        return readings
