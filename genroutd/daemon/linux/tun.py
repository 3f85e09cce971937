"""The TUN device. Every packet read or written has a virtio-net header in front."""

import fcntl
import io
import os
import socket
import struct

from genroutd.daemon.linux.abi import ABI

# flags, kind of burst, length of headers, segment size, where the checksum starts, and its offset
VIRTIO = struct.Struct("=BBHHHH")
PLAIN = bytes(VIRTIO.size)
NEEDS_CHECKSUM = 1
BURST_TCP4 = 1
BURST_TCP6 = 4
MAX_FRAME = VIRTIO.size + 65536 + 40
MAX_SEGMENTS = 44  # For the device's gso_max_segs: so many pieces fit one call to the data port.

_TUNSETIFF = ABI.ioctl_write | 0x0454CA
_TUNSETOFFLOAD = ABI.ioctl_write | 0x0454D0
_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR = 0x0001, 0x1000, 0x4000
_TUN_F_CSUM, _TUN_F_TSO4, _TUN_F_TSO6 = 1, 2, 4


class Tun:
    """Creates the device, which lasts as long as this process holds it open."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.file, self.index = _create(name)

    def reopen(self) -> None:
        """Make a new device under the same `file`. The old one goes, wherever it was moved to."""
        new, self.index = _create(self.name)
        with new:
            os.dup2(new.fileno(), self.file.fileno(), inheritable=False)

    def set_offloads(self, wanted: bool) -> bool:
        """Ask for whole TCP bursts and unfinished checksums. Returns whether they will come."""
        features = _TUN_F_CSUM | _TUN_F_TSO4 | _TUN_F_TSO6 if wanted else 0
        try:
            fcntl.ioctl(self.file, _TUNSETOFFLOAD, features)
        except OSError:
            return False
        return wanted

    def close(self) -> None:
        self.file.close()


def _create(name: str) -> tuple[io.FileIO, int]:
    file = io.FileIO(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK), "r+")
    try:
        request = struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI | _IFF_VNET_HDR)
        fcntl.ioctl(file, _TUNSETIFF, request)
        return file, socket.if_nametoindex(name)
    except OSError:
        file.close()
        raise
