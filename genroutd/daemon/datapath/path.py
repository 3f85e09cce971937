"""The data path as the daemon sees it."""

import asyncio
import os
import socket
import time
from collections.abc import Callable

from genroutd.core.base.outputs import Deliver, DeliverSegment, SendData
from genroutd.core.neighbours.data_check import ZeroChecksum
from genroutd.core.router import Router
from genroutd.daemon.datapath.kernel.path import KernelPath
from genroutd.daemon.datapath.port import DataPort, Interface, is_ethernet
from genroutd.daemon.datapath.receiver import Receiver
from genroutd.daemon.datapath.sender import Sender
from genroutd.daemon.linux.tun import Tun
from genroutd.daemon.transports.transport import Identify, Transport
from genroutd.wire.control import TAKES_WRAPPED
from genroutd.wire.link_data import goes_without_checksum


class DataPath:
    """Owns `tun`. Make it inside the running loop.

    `settle` must advance the router, carry out its outputs, set its timer, and call `sync`.
    `flush` only carries out the outputs.
    """

    def __init__(
        self,
        router: Router,
        tun: Tun | None,
        settle: Callable[[], None],
        flush: Callable[[], None],
        *,
        offloads: bool = True,
        kernel_path: bool = True,
        instance: int = 0,
    ) -> None:
        offloads = offloads and _allowed("GENROUTD_OFFLOADS")
        kernel_path = kernel_path and _allowed("GENROUTD_KERNEL_PATH")
        self._router, self._tun, self._settle = router, tun, settle
        self._flush = flush
        self._deadline, self._unsettled = 0.0, False
        self._port = port = DataPort(router.counters, offloads=offloads)
        self.transport_of = port.transport_of
        self._tun_offload = bool(tun and tun.set_offloads(offloads))
        self._kernel = KernelPath(
            router.data_plane, tun, settle, wanted=kernel_path, batches=port.gro, instance=instance
        )
        self.follow_peers = self._kernel.follow_peers
        router.data_plane.flows.is_new_to_data_path = self._kernel.is_new
        if self._kernel.loaded and port.take_wrapped():
            router.links.handshakes.offer(TAKES_WRAPPED)
        self._receiver = Receiver(
            router.data_plane, tun, port, self._kernel, self._routed, offloads=self._tun_offload
        )
        self._sender = (
            Sender(router.data_plane, tun, port, self._kernel, self._routed) if tun else None
        )
        self._loop = asyncio.get_running_loop()
        if tun:
            self._loop.add_reader(tun.file.fileno(), self._on_tun)

    @property
    def wraps(self) -> bool:
        """Whether the kernel may take the host's packets."""
        return self._kernel.wraps

    def interface_up(self, name: str, index: int, mtu: int, address: str) -> None:
        interface = Interface(name, index, mtu, address)
        self.forget_targets()
        self._kernel.add_interface(interface, ethernet=is_ethernet(name))

    def interface_down(self, name: str) -> None:
        self.forget_targets()
        self._kernel.remove_interface(name)

    def add_transport(self, transport: Transport) -> None:
        self._port.transports.append(transport)

    def watch(self, sock: socket.socket, identify: Identify, *, on_link: bool = False) -> None:
        self._port.add(sock, identify, on_link=on_link)
        self._loop.add_reader(sock.fileno(), self._on_port, sock)

    def unwatch(self, sock: socket.socket) -> None:
        self._port.sockets.pop(sock, None)
        self._loop.remove_reader(sock.fileno())
        self.forget_targets()

    def take(self, interface: str, sender: str, batch: memoryview, size: int) -> None:
        """Take datagrams of `size` that came by no watched socket. `end_turn` must follow."""
        self._receiver.take(interface, sender, batch, size, 0, time.monotonic())

    def end_turn(self) -> None:
        self._receiver.end_burst()

    def forget_targets(self) -> None:
        self._port.forget_targets()

    def carry_out(self, output: SendData | Deliver | DeliverSegment) -> None:
        if isinstance(output, SendData):
            target = self._port.target(output.interface, output.address)
            if goes_without_checksum(output.datagram):
                self._port.send_without_checksum(target, output.datagram, output.traffic_class)
            else:
                self._port.send(target, output.datagram, output.traffic_class)
        elif isinstance(output, Deliver):
            self._receiver.deliver(output.packet)
        else:
            self._receiver.deliver_piece(output.payload)

    def take_replies(self) -> None:
        """The host answers a ping or a segment before our write to it returns."""
        if self._receiver.written:
            self._receiver.written = False
            self._drain_tun()

    def sync(self) -> None:
        if self._kernel.sync():
            self._loop.call_soon(self._settle)
        self._deadline, self._unsettled = self._router.deadline(), False

    def reopen_tun(self) -> None:
        """Make the device anew, after it was deleted. Raises OSError."""
        assert self._tun
        self._loop.remove_reader(self._tun.file.fileno())
        self._tun.reopen()
        self._tun.set_offloads(self._tun_offload)
        self._loop.add_reader(self._tun.file.fileno(), self._on_tun)
        self._router.flows.clear()  # The kernel's entries name the old device.

    def mend_filters(self) -> list[str]:
        return self._kernel.mend_filters()

    def status(self) -> dict[str, object]:
        """Also brings the router's counters up to date."""
        self._kernel.poll()
        return self._kernel.status() | {
            "tun_offload": self._tun_offload,
            "udp_gso": self._port.gso,
            "udp_gro": self._port.gro,
            "needs_checksums": [
                {"interface": link.interface, "link_address": link.address}
                for link in self._router.links.ready
                if link.data.zero_checksum == ZeroChecksum.DROPPED
            ],
        }

    def close(self) -> None:
        self._kernel.close()
        for transport in self._port.transports:
            transport.close()
        if self._tun:
            self._loop.remove_reader(self._tun.file.fileno())
            self._tun.close()

    def _routed(self) -> None:
        """The router has had a packet. The rest of its work can wait for the end of the turn."""
        self._flush()
        self._unsettled = True

    def _on_port(self, sock: socket.socket) -> None:
        self._receiver.drain(sock)
        self.take_replies()
        self._settle_if_due()

    def _on_tun(self) -> None:
        self._drain_tun()
        self._settle_if_due()

    def _drain_tun(self) -> None:
        if not (self._sender and self._tun):
            return
        try:
            self._sender.drain()
        except OSError:  # The device has been deleted, and would be readable for ever.
            self._loop.remove_reader(self._tun.file.fileno())

    def _settle_if_due(self) -> None:
        """Traffic by known decisions gives the router nothing to do but, at times, set a timer."""
        if self._unsettled or self._router.deadline() < self._deadline:
            self._settle()


def _allowed(variable: str) -> bool:
    return os.environ.get(variable, "").strip().lower() not in ("0", "no", "off", "false")
