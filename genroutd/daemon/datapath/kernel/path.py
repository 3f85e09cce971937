"""Keeps the kernel's entries in step with the router, and the router informed of their traffic.

An entry is made when the daemon repeats a decision. Its key has the link by which the flow arrives,
so the kernel takes data only from a known neighbour. It starts when the daemon's queue is empty, so
that it overtakes nothing, and stops again while the daemon has a packet of its flow: one that needs
fragments or a congestion mark, for example. It goes when a change touches it, or when it is idle.

Entries work on a lease that each poll renews, so all stop soon after the daemon is killed or hangs.
The polls also give the router their counters, and a sample of packets to send again if a link dies.
Nothing is wrapped while gen0 has a qdisc, which should see all traffic. The filter is a classic one
and no TCX link, since that works before Linux 6.6 and lets the operator's filters run first.
"""

import asyncio
import contextlib
import functools
import time
from collections.abc import Callable, Sequence

from genroutd.core.data_plane import DataPlane
from genroutd.core.forwarding.flows import Outbound
from genroutd.core.neighbours.link import Link
from genroutd.daemon.datapath.kernel import refusal, tc
from genroutd.daemon.datapath.kernel.table import MAX_ENTRIES, Carried, KernelTable, Onward, Way
from genroutd.daemon.datapath.port import Interface
from genroutd.daemon.datapath.wrapped import unwrap
from genroutd.daemon.linux.tun import Tun
from genroutd.daemon.transports.transport import PeerWay
from genroutd.wire import WireError
from genroutd.wire.packet import KIND_AT, WRAPPED

POLL_S = 0.05


class KernelPath:
    """Does nothing if the kernel cannot help, and then `reason` says why."""

    def __init__(
        self,
        plane: DataPlane,
        tun: Tun | None,
        settle: Callable[[], None],
        *,
        wanted: bool,
        batches: bool,
        instance: int = 0,
    ) -> None:
        self._plane = plane
        self._settle = settle
        self._tun = tun
        self._wraps = False
        self._departures: dict[bytes, tuple[Outbound, Way]] = {}  # By destination and lane.
        self._onward: dict[Link, bool] = {}  # Whether its entries send it wrapped packets.
        self._table: KernelTable | None = None
        self._failure = "turned off"
        self._refusals: dict[str, str] = {}  # By interface.
        self._generation = plane.flows.generation
        self._withdrawals = plane.flows.withdrawals
        self._timer: asyncio.TimerHandle | None = None
        if wanted:
            refusal.allow_locked_memory()
            try:
                self._table = KernelTable(batches=batches, instance=instance)
            except OSError as error:
                self._failure = refusal.explain(error)
        self._mend_device()

    @property
    def wraps(self) -> bool:
        return self._wraps

    @property
    def loaded(self) -> bool:
        return self._table is not None

    def status(self) -> dict[str, object]:
        table = self._table
        refusals = "; ".join(f"{name}: {why}" for name, why in sorted(self._refusals.items()))
        return {
            "kernel_path": bool(table and (table.attached or not refusals)),
            "kernel_path_reason": self._failure if table is None else refusals or None,
            "kernel_flows": table.size if table else 0,
        }

    def add_interface(self, interface: Interface, *, ethernet: bool) -> None:
        if not self._table:
            return
        self.remove_interface(interface.name)
        try:
            if ethernet:
                self._table.attach(interface)
            else:
                self._refusals[interface.name] = "not an Ethernet or Wi-Fi interface"
        except OSError as error:
            self._refusals[interface.name] = _no_filter(error)

    def remove_interface(self, name: str) -> None:
        self._refusals.pop(name, None)
        if self._table and name in self._table.attached:
            self._clear()
            self._table.detach(name)

    def follow_peers(self, way_to: Callable[[str], PeerWay | None]) -> None:
        """Call it again whenever a peer, or the host's route to one, may have changed."""
        if table := self._table:
            table.peer_way = functools.lru_cache(MAX_ENTRIES)(way_to)
            relayed = (
                w for w in table.ways if w.interface_in and w.interface_in not in table.attached
            )
            self._withdraw([], list(relayed))

    def mend_filters(self) -> list[str]:
        """Put back the filters that someone has removed, and return their interfaces."""
        table, mended = self._table, []
        if table:
            table.relays.forget_removed()
        for name in table.attached if table else ():
            try:
                if table and table.reattach(name):
                    mended.append(name)
                self._refusals.pop(name, None)
            except OSError as error:
                self._refusals[name] = _no_filter(error)
        return mended + self._mend_device()

    def _mend_device(self) -> list[str]:
        table, tun, mended = self._table, self._tun, False
        if not (table and tun) or self._plane.encrypts:
            return []
        self._refusals.pop(tun.name, None)
        try:
            mended = table.attach_device(tun.index)
            if tc.has_chosen_queue(tun.index):
                self._refusals[tun.name] = "it has a qdisc, which wrapped packets would not meet"
        except OSError as error:
            self._refusals[tun.name] = _no_filter(error)
        self._wraps = tun.name not in self._refusals
        if not self._wraps:
            self._withdraw(list(self._departures))
        return [tun.name] * mended

    def offer(
        self, way: Way, link: Link, header_size: int, size: int | None, count: int, now: float
    ) -> None:
        if self._table:
            onward = Onward(link.room, self._may_wrap(link))
            self._table.offer(way, onward, header_size, size, count, now)
            self._start_polling()

    def offer_arrival(
        self, way: Way, payload_at: int, size: int | None, now: float, *, wrapped: bool
    ) -> None:
        if self._table and self._tun:
            if wrapped:
                self._table.unbar(way)
            own = self._plane.own_addresses
            self._table.offer_arrival(way, self._tun.index, own, payload_at, size, now)
            self._start_polling()

    def offer_departure(self, destination: bytes, flow: Outbound, size: int, now: float) -> None:
        """`size` is that of the longest packet, or segment, that the daemon has just sent."""
        link = flow.link
        if not (self._table and self._wraps and self._may_wrap(link)):
            return
        destination += bytes([flow.lane.number + 1 if flow.lane else 0])
        known = self._departures.get(destination)
        if known is None or known[0] is not flow:
            self._withdraw([destination] if known else [])
            way = Way(destination, "", "", link.interface, link.address, flow.key)
            known = self._departures[destination] = flow, way
        self._table.offer_departure(known[1], flow.header, link.room, size, now)
        self._start_polling()

    def _may_wrap(self, link: Link) -> bool:
        """Not before the link's check has shown that such packets arrive. Members send none."""
        if link not in self._onward:
            attached = self._table and link.interface in self._table.attached
            if not (attached and link.reads_wrapped) or link.member:
                return False
            link.data.try_zero_checksum()
            self._onward[link] = link.takes_wrapped
        elif self._onward[link] != link.takes_wrapped:
            self._follow_checks()
        return link.takes_wrapped

    def _follow_checks(self) -> None:
        """Mend the entries toward links that have begun, or ceased, to take wrapped packets."""
        for link, wrapped in list(self._onward.items()):
            if self._table and wrapped != link.takes_wrapped:
                self._onward[link] = link.takes_wrapped
                self._table.allow_wrapped(link.interface, link.address, link.takes_wrapped)
                self._withdraw([to for to, (f, _) in self._departures.items() if f.link is link])

    def is_new(self, source: int, sequence: int) -> bool:
        return self._table is None or self._table.is_new(source, sequence)

    def start_waiting(self, now: float, *, from_host: bool = False) -> None:
        if self._table:
            self._table.start_waiting(now, from_host=from_host)

    def sync(self) -> bool:
        """Drop the entries whose decisions have changed. True if the router was told of traffic."""
        flows = self._plane.flows
        if self._table:
            self._table.destinations.copy(self._plane.destinations)
        if self._generation != flows.generation:
            self._generation = flows.generation
            return self._clear()
        if self._withdrawals == flows.withdrawals:
            return False
        self._withdrawals, known = flows.withdrawals, self._departures.items()
        ended = [to for to, (flow, _) in known if not flows.still_holds(to[:-1], flow)]
        passing = [way for way in self._table.ways if way.interface_in] if self._table else []
        return self._withdraw(ended, [way for way in passing if not self._still_holds(way)])

    def _still_holds(self, way: Way) -> bool:
        flows = self._plane.flows
        if not way.interface_out:
            return way.key in flows.inbound
        link = self._plane.find_link(way.interface_out, way.receiver)
        decision = flows.transit.get(way.key)
        return decision is not None and decision[:2] == (link, way.key_out)

    def _clear(self) -> bool:
        self._departures.clear()
        self._onward.clear()
        return bool(self._table and self._report(self._table.clear()))

    def _withdraw(self, destinations: list[bytes], others: Sequence[Way] = ()) -> bool:
        ways = [*(self._departures.pop(destination)[1] for destination in destinations), *others]
        return bool(self._table and self._report(self._table.withdraw(ways)))

    def poll(self) -> None:
        self._follow_checks()
        if self._table and self._report(self._table.poll(time.monotonic())):
            self._settle()

    def collect(self) -> None:
        """Tell the router what has been carried since the last poll."""
        if self._table:
            self._report(self._table.collect(time.monotonic()))

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._table:
            self._report(self._table.clear())
            self._table.close()
            self._table = None

    def _start_polling(self) -> None:
        if not self._timer and self._table and self._table.size:
            self._timer = asyncio.get_running_loop().call_later(POLL_S, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self._start_polling()
        self.poll()

    def _report(self, traffic: list[Carried]) -> bool:
        plane, now = self._plane, time.monotonic()
        for way, packets, size, samples in traffic:
            if sender := plane.find_link(way.interface_in, way.sender):
                sender.note_arrival(now, packets, size)
            if not way.interface_out:
                plane.counters.update(kernel_delivered=packets, packets_delivered=packets)
                plane.flows.arrived(way.key, packets, now)
                continue
            plane.counters["kernel_forwarded" if way.interface_in else "kernel_sent"] += packets
            link, datagrams = plane.find_link(way.interface_out, way.receiver), _plain(samples)
            if link:
                departure = None if way.interface_in else self._departures.get(way.key)
                lane = departure[0].lane if departure else None
                plane.flows.carried(way.key_out, link, packets, size, now, lane=lane)
            if link is None or link.suspect:
                plane.resend(datagrams, now)
            else:
                link.keepalives.note_traffic(datagrams, 0)
        return bool(traffic)


def _plain(samples: list[bytes]) -> list[bytes]:
    datagrams = []
    for sample in samples:
        with contextlib.suppress(WireError):
            datagrams.append(bytes(unwrap(sample)[0]) if sample[KIND_AT] == WRAPPED else sample)
    return datagrams


def _no_filter(error: OSError) -> str:
    hint = (
        "; the kernel needs sch_ingress and cls_bpf" if isinstance(error, FileNotFoundError) else ""
    )
    return f"cannot add a tc filter ({error.strerror}){hint}"
