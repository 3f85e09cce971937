"""What the daemon and its data path ask of any way of reaching neighbours."""

import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from genroutd.core.base.outputs import SendControl
from genroutd.core.router import Router
from genroutd.daemon.linux.udp import Ancillary, SocketAddress

Buffer = bytes | bytearray | memoryview
# Given a batch, its sender, its length and each datagram's size. It returns the interface and
# address of the link, and how much of the batch is data. The interface is "" for no link.
Identify = Callable[[SocketAddress, bytearray, int, int], tuple[str, str, int]]


class Sink(Protocol):
    """A UDP socket, or what can stand for one."""

    def sendmsg(
        self, buffers: Sequence[Buffer], ancillary: Ancillary, flags: int, address: SocketAddress, /
    ) -> object: ...


@dataclass(slots=True)
class Target:
    """How data reaches one neighbour. The data port keeps it, so that sending asks no transport."""

    socket: Sink
    address: SocketAddress
    ancillary: Ancillary
    room: int  # The longest datagram that needs no fragments.
    batches: bool = True
    remark: Callable[[int], int] | None = None  # Changes a traffic class to suit the path.
    too_large: Callable[[int], None] | None = None  # Told a size that the host would not send.


class PeerWay(NamedTuple):
    """How datagrams pass between this host and a peer, on an interface with Ethernet framing."""

    interface: int
    local: bytes
    remote: bytes
    local_port: int
    remote_port: int
    room: int


class Path(Protocol):
    """What a transport may ask of the data path."""

    def watch(self, sock: socket.socket, identify: Identify, *, on_link: bool = False) -> None: ...
    def unwatch(self, sock: socket.socket) -> None: ...
    def forget_targets(self) -> None: ...
    def take(self, interface: str, sender: str, batch: memoryview, size: int) -> None: ...
    def end_turn(self) -> None: ...


class Driver(Protocol):
    """What a transport may ask of the daemon."""

    router: Router

    @property
    def path(self) -> Path: ...
    def now(self) -> float: ...
    def pump(self) -> None: ...
    def pump_soon(self) -> None: ...
    def report_fault(self, error: BaseException) -> None: ...
    def try_send(self, interface: str, send: Callable[..., object], *arguments: object) -> None: ...


class Transport(Protocol):
    """It hands the router the control datagrams that it receives. It gives data to the data path,
    or has that watch its sockets."""

    def carries(self, interface: str) -> bool:
        """No two transports carry one of the router's interfaces."""

    def send_control(self, output: SendControl) -> None: ...

    def target(self, interface: str, address: str) -> Target | None: ...

    def header_saving(self, interface: str) -> int:
        """The bytes by which its outer headers are shorter than those of UDP over IPv6."""

    def close(self) -> None: ...
