"""The data path as the daemon sees it."""

import asyncio
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from genroutd.core.outputs import Deliver, SendData
from genroutd.daemon.datapath.port import DataPort, Interface
from genroutd.daemon.datapath.tun import MAX_FRAME, PLAIN, Tun

if TYPE_CHECKING:
    from genroutd.core.router import Router

_READS_A_TURN = 64


class DataPath:
    def __init__(
        self,
        router: "Router",
        tun: Tun | None,
        settle: Callable[[], None],
        *,
        offloads: bool = True,
        kernel_path: bool = True,
    ) -> None:
        self._router, self._tun, self._settle = router, tun, settle
        self._port = DataPort(router.counters, offloads=False)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._port.socket.fileno(), self._read_port)
        if tun:
            self._loop.add_reader(tun.file.fileno(), self._read_tun, tun)

    def interface_up(self, name: str, index: int, mtu: int, address: str) -> None:
        self._port.add_interface(Interface(name, index, mtu, address))

    def interface_down(self, name: str) -> None:
        self._port.remove_interface(name)

    def set_peers(self, name: str, addresses: Iterable[str]) -> None:
        self._port.set_peers(name, addresses)

    def carry_out(self, output: SendData | Deliver) -> None:
        if isinstance(output, SendData):
            self._port.send(self._port.target(output.interface, output.address), output.datagram)
        elif self._tun:
            try:
                self._tun.file.write(PLAIN + output.packet)
            except OSError:
                self._router.counters["tun_write_failed"] += 1

    def sync(self) -> None:
        pass

    def status(self) -> dict[str, object]:
        return {"kernel_path": False, "udp_gso": self._port.gso, "udp_gro": self._port.gro}

    def close(self) -> None:
        self._loop.remove_reader(self._port.socket.fileno())
        self._port.close()
        if self._tun:
            self._loop.remove_reader(self._tun.file.fileno())
            self._tun.close()

    def _read_port(self) -> None:
        now = time.monotonic()
        for _ in range(_READS_A_TURN):
            if not (batch := self._port.receive()):
                break
            interface, address, length, _ = batch
            self._router.receive_data(interface, address, bytes(self._port.buffer[:length]), now)
        self._settle()

    def _read_tun(self, tun: Tun) -> None:
        now = time.monotonic()
        for _ in range(_READS_A_TURN):
            if not (frame := tun.file.read(MAX_FRAME)):
                break
            self._router.send_packet(frame[len(PLAIN) :], now)
        self._settle()
