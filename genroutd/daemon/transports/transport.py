"""What the daemon and its data path ask of any way of reaching neighbours."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from genroutd.core.base.outputs import SendControl
from genroutd.core.router import Router
from genroutd.daemon.linux.udp import Ancillary, SocketAddress


@dataclass(slots=True)
class Target:
    """How data reaches one neighbour. The data port keeps it, so that sending asks no transport."""

    socket: socket.socket
    address: SocketAddress
    ancillary: Ancillary
    room: int  # The longest datagram that needs no fragments.
    batches: bool = True
    remark: Callable[[int], int] | None = None  # Changes a traffic class to suit the path.
    too_large: Callable[[int], None] | None = None  # Told a size that the host would not send.


class Driver(Protocol):
    """What a transport may ask of the daemon."""

    router: Router

    def now(self) -> float: ...
    def pump(self) -> None: ...
    def report_fault(self, error: BaseException) -> None: ...
    def try_send(self, interface: str, send: Callable[..., object], *arguments: object) -> None: ...


class Transport(Protocol):
    """It hands the router the control datagrams that it receives. The data port reads `data`."""

    data: socket.socket

    def carries(self, interface: str) -> bool:
        """No two transports carry one of the router's interfaces."""

    def send_control(self, output: SendControl) -> None: ...

    def target(self, interface: str, address: str) -> Target | None: ...

    def identify(
        self, sender: SocketAddress, batch: bytearray, length: int, size: int
    ) -> tuple[str, str, int]:
        """Return the interface and address of the link that a batch came by, and how much of it
        is data. The interface is "" if there is no such link."""

    def header_saving(self, interface: str) -> int:
        """The bytes by which its outer headers are shorter than those of UDP over IPv6."""

    def close(self) -> None: ...
