"""Keeps the kernel's entries in step with the router, and the router informed of their traffic."""

import asyncio
import time
from collections.abc import Callable

from genroutd.core.neighbours.link import Link
from genroutd.core.router import Router
from genroutd.daemon.datapath.kernel import refusal
from genroutd.daemon.datapath.kernel.table import Carried, KernelTable, Onward, Way
from genroutd.daemon.datapath.port import Interface

POLL_S = 0.05


class KernelPath:
    """Does nothing if the kernel cannot help, and then `reason` says why."""

    def __init__(
        self, router: Router, settle: Callable[[], None], *, wanted: bool, batches: bool
    ) -> None:
        self._router = router
        self._settle = settle
        self._table: KernelTable | None = None
        self._failure = "turned off"
        self._refusals: dict[str, str] = {}  # By interface.
        self._generation = router.flows.generation
        self._timer: asyncio.TimerHandle | None = None
        if wanted:
            refusal.allow_locked_memory()
            try:
                self._table = KernelTable(batches=batches)
            except OSError as error:
                self._failure = refusal.explain(error)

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
            self._report(self._table.clear())
            self._table.detach(name)

    def mend_filters(self) -> list[str]:
        """Put back the filters that someone has removed, and return their interfaces."""
        table, mended = self._table, []
        for name in table.attached if table else ():
            try:
                if table and table.reattach(name):
                    mended.append(name)
                self._refusals.pop(name, None)
            except OSError as error:
                self._refusals[name] = _no_filter(error)
        return mended

    def offer(self, way: Way, link: Link, size: int | None, count: int, now: float) -> None:
        if self._table:
            onward = Onward(link.room, link.class_mask)
            self._table.offer(way, onward, size, count, now)
            self._start_polling()

    def offer_arrival(
        self, way: Way, device: int, payload_at: int, size: int | None, now: float
    ) -> None:
        if self._table:
            self._table.offer_arrival(way, device, payload_at, size, now)
            self._start_polling()

    def is_new(self, source: int, sequence: int) -> bool:
        return self._table is None or self._table.is_new(source, sequence)

    def start_waiting(self, now: float) -> None:
        if self._table:
            self._table.start_waiting(now)

    def sync(self) -> bool:
        """Drop every entry if decisions have changed. True if the router was told of traffic."""
        if self._generation == self._router.flows.generation:
            return False
        self._generation = self._router.flows.generation
        return bool(self._table and self._report(self._table.clear()))

    def poll(self) -> None:
        if self._table and self._report(self._table.poll(time.monotonic())):
            self._settle()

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
        router, now = self._router, time.monotonic()
        for way, packets, size, datagram in traffic:
            if sender := router.links.find(way.interface_in, way.sender):
                sender.note_arrival(now)
            if not way.interface_out:
                router.counters.update(kernel_delivered=packets, packets_delivered=packets)
                continue
            router.counters["kernel_forwarded"] += packets
            if link := router.links.find(way.interface_out, way.receiver):
                router.flows.carried(way.key_out, link, packets, size, now, datagram)
        return bool(traffic)


def _no_filter(error: OSError) -> str:
    hint = (
        "; the kernel needs sch_ingress and cls_bpf" if isinstance(error, FileNotFoundError) else ""
    )
    return f"cannot add a tc filter ({error.strerror}){hint}"
