"""The event loop's driver: hands the router datagrams and the time, and does what it asks."""

import asyncio
import dataclasses
import os
import time
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, Protocol, get_args

from genroutd import __version__
from genroutd.core.base.outputs import (
    Deliver,
    DeliverSegment,
    Log,
    Notification,
    SendControl,
    SendData,
)
from genroutd.core.neighbours.data_check import FULL
from genroutd.core.router import Router
from genroutd.daemon.config.keys import fingerprint
from genroutd.daemon.config.options import Config
from genroutd.daemon.control.server import Command
from genroutd.daemon.datapath.path import DataPath
from genroutd.daemon.linux.device import Device
from genroutd.daemon.linux.instance import Instance
from genroutd.daemon.linux.netlink import Netlink
from genroutd.daemon.linux.tun import Tun
from genroutd.daemon.reports.log import Logger
from genroutd.daemon.state import State
from genroutd.daemon.transports.link_local import LinkLocal
from genroutd.wire import OUTER_HEADERS

_TIMER_STEP = 0.001  # uvloop rounds to this, and a timer that fires early would spin.
_LONGEST_SLEEP = 86_400.0
_AFTER_FAULT = 0.1


class Running(Protocol):
    """What the daemon asks of a service once it has started."""

    def reload(self) -> None: ...
    def status(self) -> dict[str, Any]: ...


class Daemon:
    now = staticmethod(time.monotonic)

    def __init__(
        self,
        router: Router,
        config: Config,
        keys: tuple[bytes, ...],
        *,
        log: Logger,
        state: State,
        netlink: Netlink,
        instance: Instance,
        tun: Tun | None,
        device: Device | None,
    ) -> None:
        self.router = router
        self.counters = router.counters
        self.config = config
        self.keys = keys
        self.log = log
        self.state = state
        self.netlink = netlink
        self.instance = instance
        self.device = device
        self.services: list[Running] = []
        self.stopping = asyncio.Event()
        self.name_progress = asyncio.Event()  # Wakes those who wait, and is clear again at once.
        self.last_send_error: dict[str, str] = {}  # By interface, until a send succeeds.
        # Given the addresses that the mesh's own links run to.
        self.note_peers: Callable[[frozenset[bytes]], None] = lambda _: None
        self.apply_rate: Callable[[str], None] = lambda _: None  # Given an interface.
        self._loop = asyncio.get_running_loop()
        self._pump_due: asyncio.Handle | None = None
        self._started = self.now()
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._deadline: float | None = None
        self.path = DataPath(
            router,
            tun,
            self.pump,
            self.flush,
            offloads=config.offloads,
            kernel_path=config.kernel_path,
            instance=instance.number,
        )
        self.link_local = LinkLocal(self)
        self.path.add_transport(self.link_local)
        self.outputs: dict[type, Callable[[Any], None]] = {
            **dict.fromkeys(get_args(Notification), lambda _: None),  # Until a service wants one.
            SendControl: self._send_control,
            SendData: self.path.carry_out,
            Deliver: self.path.carry_out,
            DeliverSegment: self.path.carry_out,
            Log: self._log,
        }
        self.commands: dict[str, Command] = {
            "status": lambda _: self.status(),
            "neighbours": lambda _: self._neighbours(),
            "settings": lambda _: dataclasses.asdict(self.config.settings),
        }

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        for handle in self._timer, self._pump_due:
            if handle:
                handle.cancel()
        self.path.close()

    def pump_soon(self) -> None:
        """Once all the sockets that are ready have been read."""
        self._pump_due = self._pump_due or self._loop.call_soon(self.pump)

    def pump(self) -> None:
        """Let the router act on what it was told. Call this after any batch of calls to it."""
        now, self._pump_due = self.now(), None
        try:
            self.flush()
            self.path.take_replies()
            self.router.advance(now := self.now())
            self.flush()
            deadline = self.router.deadline()
            self.path.sync()
            self.router.prepare()
        except Exception as error:  # The timer must be set, or the node would fall silent.
            self.report_fault(error)
            deadline = now + _AFTER_FAULT
        if deadline != self._deadline:
            if self._timer:
                self._timer.cancel()
            delay = min(deadline - self.now(), _LONGEST_SLEEP)
            self._deadline = deadline
            self._timer = self._loop.call_later(delay + _TIMER_STEP if delay > 0 else 0, self._wake)

    def flush(self) -> None:
        for output in self.router.take_outputs():
            self.outputs[type(output)](output)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run `work` until it ends or the daemon stops."""
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)

    def report_fault(self, error: BaseException) -> None:
        self.counters["internal_faults"] += 1
        self.log.fault(error)

    def status(self) -> dict[str, Any]:
        datapath = self.path.status()  # First, since it may bring the counters up to date.
        status = self.router.status() | {
            "version": __version__,
            "pid": os.getpid(),
            "uptime_s": round(self.now() - self._started, 3),
            "device": self.device.name if self.device else None,
            "authenticated": bool(self.keys),
            "key_fingerprints": [fingerprint(key) for key in self.keys],
            "datapath": datapath,
        }
        for service in self.services:
            status |= service.status()
        return status | {"counters": dict(sorted(self.counters.items()))}

    def _neighbours(self) -> list[dict[str, Any]]:
        """The router takes every link for IPv6, whose header is longer than IPv4's."""
        rows = self.router.neighbours()
        for row in rows:
            transport = self.path.transport_of(row["interface"])
            for key in "mtu", "reverse_mtu":
                if transport and 0 < row[key] < FULL + OUTER_HEADERS:
                    row[key] -= transport.header_saving(row["interface"])
        return rows

    def reconfigure(self, config: Config, keys: tuple[bytes, ...]) -> None:
        router, member = self.router, config.membership
        if router.roster and member:
            if member != self.config.membership:
                router.take_membership(member, self.now())
            config = config.certified_by(router.roster.own)
            router.node.name = config.name
        router.reconfigure(config.settings, keys, self.now())
        self.config, self.keys = config, keys
        for service in self.services:
            service.reload()
        self.pump()

    def change_settings(self, values: Mapping[str, Any]) -> None:
        """Change settings until the next reload, or raise `SettingError`."""
        settings = self.config.settings.updated(values)
        self.reconfigure(dataclasses.replace(self.config, settings=settings), self.keys)

    def attach_interface(self, name: str, index: int, mtu: int, address: str) -> None:
        self.link_local.attach(name, index, mtu, address)
        self.path.interface_up(name, index, mtu, address)
        self.router.interface_up(name, self.now(), address=address)
        self.apply_cost(name)

    def detach_interface(self, name: str) -> None:
        self.router.interface_down(name, self.now())
        self.link_local.detach(name)
        self.last_send_error.pop(name, None)
        self.path.interface_down(name)

    def apply_cost(self, interface: str) -> None:
        self.router.set_interface_cost(interface, self.config.cost_of(interface), self.now())
        self.apply_rate(interface)

    def try_send(self, interface: str, send: Callable[..., object], *arguments: object) -> None:
        """Send a control datagram, and keep any failure for `doctor` to show."""
        try:
            send(*arguments)
        except OSError as error:
            self.counters["control_send_errors"] += 1
            self.last_send_error[interface] = error.strerror or str(error)
        else:
            self.last_send_error.pop(interface, None)

    def _send_control(self, output: SendControl) -> None:
        if transport := self.path.transport_of(output.interface):
            transport.send_control(output)

    def _log(self, output: Log) -> None:
        (self.log.warning if output.warning else self.log.info)(output.topic, output.text)

    def _wake(self) -> None:
        self._deadline = self._timer = None
        self.pump()

    def _on_task_done(self, task: "asyncio.Task[None]") -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self.report_fault(error)
