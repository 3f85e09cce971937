"""The programs by which a hub relays between its peers, one for each version of IP.

They go on whichever interface a peer's datagrams come by, once there is something to relay.
"""

import asyncio
import contextlib
import os
import socket
from typing import NamedTuple

from genroutd.daemon.datapath.kernel import bpf, steps, tc, transit
from genroutd.daemon.datapath.kernel.assembler import Assembler, Helper
from genroutd.daemon.datapath.kernel.layout import Maps, Slot
from genroutd.daemon.datapath.kernel.steps import ENTRY, FRAME, IPV6, R0, R1, R3, R4, SKB
from genroutd.daemon.datapath.kernel.transit import (
    NEVER_ZERO,
    OVER_IPV4,
    OVER_IPV6,
    S_HEADER,
    S_OTHER,
    S_UDP,
    Outer,
)
from genroutd.daemon.datapath.port import MAX_BATCH
from genroutd.daemon.linux.instance import MARK
from genroutd.daemon.transports.transport import PeerWay
from genroutd.wire.packet import KIND_AT, WRAPPED

_SKB_MARK = 8
_HOP_LIMIT = 64
_V4_TTL_AT, _V4_CHECKSUM_AT, _V6_HOP_LIMIT_AT = 8, 10, 7
_OUTERS = {4: OVER_IPV4, 16: OVER_IPV6}


def build_relay(maps: Maps, outer: Outer, port: int) -> bytes:
    code = steps.begin(transit.S_END)
    transit.find_entry(code, maps, outer, port)
    code.load(R1, FRAME, S_HEADER + KIND_AT, 1)
    code.jump_if(R1, ">=", WRAPPED, "pass")
    transit.rewrite(code, outer, MAX_BATCH)
    _change_ports(code, outer)
    _renew_hop_limit(code, outer)
    transit.record(code, maps, outer)
    code.do(R1, "=", MARK)
    code.store(SKB, _SKB_MARK, R1, 4)
    code.load(R1, ENTRY, Slot.interface.offset, 4)
    code.call(Helper.REDIRECT_NEIGH, None, 0, 0, 0)  # The kernel finds the next hop.
    code.exit()
    return steps.end(code)


def _change_ports(code: Assembler, outer: Outer) -> None:
    """The checksum of a datagram that has none stays 0."""
    code.load(R3, FRAME, S_UDP, 4)
    code.load(R4, ENTRY, Slot.ports.offset, 4)
    code.call(Helper.L4_CSUM_REPLACE, SKB, outer.checksum_at, None, None, 4 | NEVER_ZERO)
    code.jump_if(R0, "!=", 0, "drop")
    code.call(Helper.SKB_STORE_BYTES, SKB, outer.udp_at, (ENTRY, Slot.ports.offset), 4, 0)
    code.jump_if(R0, "!=", 0, "drop")


def _renew_hop_limit(code: Assembler, outer: Outer) -> None:
    """In IPv4 this also brings the header's checksum up to date."""
    code.store(FRAME, S_OTHER, _HOP_LIMIT, 1)
    at = _V4_TTL_AT if outer == OVER_IPV4 else _V6_HOP_LIMIT_AT
    code.call(Helper.SKB_STORE_BYTES, SKB, IPV6 + at, (FRAME, S_OTHER), 1, 0)
    code.jump_if(R0, "!=", 0, "drop")
    if outer == OVER_IPV4:
        code.load(R3, FRAME, S_UDP - outer.size + at, 2)
        new = socket.htons(_HOP_LIMIT << 8 | socket.IPPROTO_UDP)
        code.call(Helper.L3_CSUM_REPLACE, SKB, IPV6 + _V4_CHECKSUM_AT, None, new, 2)
        code.jump_if(R0, "!=", 0, "drop")
        transit.sum_change_of_addresses(code, outer)
        code.call(Helper.L3_CSUM_REPLACE, SKB, IPV6 + _V4_CHECKSUM_AT, 0, R0, 0)
        code.jump_if(R0, "!=", 0, "drop")


class _Place(NamedTuple):
    interface: int
    filter: tc.Filter


class Relays:
    def __init__(self, maps: Maps, instance: int) -> None:
        self._maps, self._instance = maps, instance
        self._programs: dict[int, asyncio.Future[int]] = {}
        self._attached: dict[_Place, bool] = {}  # False where the kernel refuses.

    def serves(self, way: PeerWay) -> bool:
        """See to it that a peer's datagrams meet a program, and tell whether they do yet."""
        size = len(way.remote)
        if size not in self._programs:
            # The verifier takes long enough for a hub's links to fall under suspicion.
            code = build_relay(self._maps, _OUTERS[size], way.local_port)
            loop = asyncio.get_running_loop()
            self._programs[size] = loop.run_in_executor(None, bpf.load_classifier, code)
        program, place = self._programs[size], _Place(way.interface, tc.relay(size, self._instance))
        if program.done() and place not in self._attached:
            self._attached[place] = False
            with contextlib.suppress(OSError):
                tc.attach(place.interface, program.result(), place.filter)
                self._attached[place] = True
        return self._attached.get(place, False)

    def forget_removed(self) -> None:
        self._attached = {p: True for p in self._attached if tc.is_attached(*p)}

    def close(self) -> None:
        for place in self._attached:
            tc.detach(*place)
        for program in self._programs.values():
            if program.done() and not program.exception():
                os.close(program.result())
