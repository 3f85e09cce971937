"""The kernel's copy of the destinations for which the host may be given packets."""

import contextlib
import struct
from collections.abc import Mapping

from genroutd.core.base.prefixes import Prefix
from genroutd.daemon.datapath.kernel import bpf

# How many of the following bits count, the IP version, and the address.
DESTINATION = struct.Struct("=II16s")
VERSION_BITS = 32
MAX_DESTINATIONS = 8192
_LONGEST_PREFIX_MATCH = 11


def create_destinations() -> int:
    size = DESTINATION.size
    return bpf.create_map(_LONGEST_PREFIX_MATCH, size, 1, MAX_DESTINATIONS, bpf.NO_PREALLOCATION)


class Destinations:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._copied: Mapping[Prefix, bool] = {}

    def copy(self, wanted: Mapping[Prefix, bool]) -> None:
        """Refusals go in first. So if the map fills, it admits too little, and the daemon judges
        the packets that are left."""
        if wanted is self._copied:
            return
        before, self._copied = self._copied, wanted
        for prefix in before.keys() - wanted.keys():
            with contextlib.suppress(FileNotFoundError):
                bpf.delete(self._descriptor, _key(prefix))
        with contextlib.suppress(OSError):
            for prefix in sorted(wanted, key=wanted.__getitem__):
                bpf.update(self._descriptor, _key(prefix), bytes([wanted[prefix]]))


def _key(prefix: Prefix) -> bytes:
    version = 4 if len(prefix.address) == 4 else 6
    return DESTINATION.pack(VERSION_BITS + prefix.length, version, prefix.address)
