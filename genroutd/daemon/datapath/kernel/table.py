"""The decisions that the kernel holds, and the traffic that it has carried by them."""

import contextlib
import ctypes
import itertools
import mmap
import os
import socket
import struct
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from genroutd.core.forwarding.flows import KEY_STAMP
from genroutd.core.neighbours.keepalives import MAX_KEPT
from genroutd.daemon.datapath.kernel import bpf, tc
from genroutd.daemon.datapath.kernel.destinations import Destinations, create_destinations
from genroutd.daemon.datapath.kernel.egress import build_egress
from genroutd.daemon.datapath.kernel.ingress import build_ingress
from genroutd.daemon.datapath.kernel.layout import (
    BUCKET_SIZE,
    KEY,
    LEASE_NS,
    LONGEST_HEADER,
    SEEN_BUCKETS,
    Maps,
    Slot,
)
from genroutd.daemon.datapath.kernel.relay import Relays
from genroutd.daemon.datapath.kernel.samples import RING_SIZE, Samples
from genroutd.daemon.datapath.port import MAX_BATCH, Interface, flow_label
from genroutd.daemon.transports.transport import PeerWay
from genroutd.wire import DATA_PORT, OUTER_HEADERS
from genroutd.wire.packet import KIND_AT, WRAPPED, wrapped_at
from genroutd.wire.traffic_class import MARKED

MAX_ENTRIES = 1024
IDLE_S = 3.0  # Long enough for a ping a second to keep its entry.
SAMPLES_A_POLL = MAX_KEPT  # Of each flow. What a link has kept, and its replies, come all at once.
_MAX_HEADER = 4000  # The kernel strips at most 4,095 bytes.
_OUTER = struct.Struct("!I2xBB32sHH4x")
_HOP_LIMIT = 64


class Way(NamedTuple):
    """One flow's passage through this node."""

    key: bytes  # Its flags, then its flow bytes. If it begins here, its destination and lane.
    interface_in: str  # Empty if the flow begins here.
    sender: str
    interface_out: str = ""  # Empty if the flow ends here.
    receiver: str = ""
    key_out: bytes = b""  # The same as it leaves, with its new watermark.


class Onward(NamedTuple):
    """What the next link can carry."""

    room: int
    takes_wrapped: bool


class Carried(NamedTuple):
    way: Way
    packets: int
    size: int
    samples: list[bytes]


@dataclass(slots=True)
class _Entry:
    number: int
    slot: Slot
    kernel_key: bytes
    room: int  # The longest datagram that crosses both links whole.
    used: float
    packets: int = 0
    size: int = 0
    wrapped_at: int = 0  # In transit: for the slot, while the next link takes wrapped packets.
    barred: bool = False
    flooding: bool = False  # A few samples of so many packets would help nobody.
    samples: list[bytes] = field(default_factory=list)


class KernelTable:
    """Raises OSError if the kernel, or our privileges, do not allow the programs."""

    def __init__(self, *, batches: bool, instance: int = 0) -> None:
        slot_size = ctypes.sizeof(Slot)
        with contextlib.ExitStack() as stack:

            def kept(descriptor: int) -> int:
                stack.callback(os.close, descriptor)
                return descriptor

            self._maps = maps = Maps(
                kept(bpf.create_map(bpf.HASH, KEY.size, 4, MAX_ENTRIES, bpf.NO_PREALLOCATION)),
                kept(bpf.create_map(bpf.ARRAY, 4, slot_size, MAX_ENTRIES, bpf.MAPPABLE)),
                kept(bpf.create_map(bpf.ARRAY, 4, BUCKET_SIZE, SEEN_BUCKETS, bpf.MAPPABLE)),
                kept(bpf.create_map(bpf.RING, 0, 0, RING_SIZE, 0)),
                kept(create_destinations()),
            )
            memory = mmap.mmap(maps.slots, slot_size * MAX_ENTRIES)
            self._seen = memoryview(mmap.mmap(maps.seen, BUCKET_SIZE * SEEN_BUCKETS)).cast("Q")
            self._samples = Samples(maps.samples)
            self.destinations = Destinations(maps.destinations)
            self._egress = kept(bpf.load_classifier(build_egress(maps)))
            self._ingress = bpf.load_classifier(build_ingress(maps, max_batch=1))
            self._descriptors = stack.pop_all()
        self._slots = (Slot * MAX_ENTRIES).from_buffer(memory)
        self._batches_to_come = batches
        self._batched = 0
        self.relays = Relays(maps, instance)
        self.peer_way: Callable[[str], PeerWay | None] = lambda _: None  # By interface.
        self._free = deque(range(MAX_ENTRIES))
        self._serials = itertools.count(1)
        self._entries: dict[Way, _Entry] = {}
        self._by_serial: dict[int, _Entry] = {}
        # Entries that start when a queue is empty: the data port's, and gen0's.
        self._waiting: tuple[dict[int, _Entry], ...] = {}, {}
        self.attached: dict[str, Interface] = {}
        self.device = 0  # gen0's index, while the program that wraps is on it.

    @property
    def size(self) -> int:
        return len(self._entries)

    @property
    def ways(self) -> list[Way]:
        return list(self._entries)

    def attach(self, interface: Interface) -> None:
        """The interface must have Ethernet framing."""
        tc.attach(interface.index, self._ingress)
        self.attached[interface.name] = interface

    def detach(self, name: str) -> None:
        gone = self.attached.pop(name, None)
        if gone and all(other.index != gone.index for other in self.attached.values()):
            tc.detach(gone.index)

    def reattach(self, name: str) -> bool:
        """Put the filter back if someone has removed it, and tell whether they had."""
        interface = self.attached[name]
        if missing := not tc.is_attached(interface.index):
            tc.attach(interface.index, self._ingress)
        return missing

    def attach_device(self, index: int) -> bool:
        """The same for gen0, whose filter goes when the device does."""
        known, self.device = self.device == index, 0
        if missing := not tc.is_attached(index, tc.EGRESS):
            tc.attach(index, self._egress, tc.EGRESS)
        self.device = index
        return known and missing

    def offer(
        self, way: Way, onward: Onward, header_size: int, size: int | None, count: int, now: float
    ) -> None:
        """The daemon has just forwarded `count` datagrams of `size`: let the kernel take over.

        `size` is None if the kernel could not have done that.
        """
        entry = self._entries.get(way) or self._add_transit(way, onward, header_size, now)
        if entry:
            self._resume(entry, size, now)
            if count > 1 and self._batches_to_come and not entry.barred:
                self._batched += count  # A few packets that queued are not worth the stall.
                if self._batched >= MAX_BATCH:
                    self._learn_batches()

    def offer_arrival(
        self, way: Way, device: int, own: bytes, payload_at: int, size: int | None, now: float
    ) -> None:
        """The same for a delivery to `device`. `own` is our IPv6 address, and any IPv4 one."""
        entry = self._entries.get(way)
        wanted = entry is None and size is not None and payload_at <= _MAX_HEADER
        if wanted and (entry := self._add_inward(way, now)):
            slot = entry.slot
            slot.interface, slot.refused_ecn = device, MARKED
            slot.payload_at, slot.wrapped_at = payload_at, wrapped_at(payload_at)
            slot.addresses[: len(own)] = own
        if entry:
            self._resume(entry, size, now)

    def offer_departure(self, way: Way, header: bytes, room: int, size: int, now: float) -> None:
        """The same for packets from the host, behind `header`. `size` is the longest's own."""
        entry = self._entries.get(way) or self._add_departure(way, header, room, now)
        if entry:
            self._resume(entry, entry.slot.wrapped_at + size, now, from_host=True)

    def unbar(self, way: Way) -> None:
        """Its source has handed the flow to the kernel, so nothing more will need the daemon."""
        if entry := self._entries.get(way):
            entry.barred = False

    def allow_wrapped(self, interface: str, receiver: str, allowed: bool) -> None:
        """Change the transit entries toward one neighbour in place, so packets stay in order."""
        for way, entry in self._entries.items():
            if way.interface_in and (way.interface_out, way.receiver) == (interface, receiver):
                entry.slot.wrapped_at, entry.barred = entry.wrapped_at * allowed, False

    def is_new(self, source: int, sequence: int) -> bool:
        """Note an arrival for the kernel, and tell whether neither it nor we had seen it."""
        mark = (source + sequence) & 0xFFFF_FFFF_FFFF_FFFF
        seen, at = self._seen, mark % SEEN_BUCKETS * 2
        if mark in (seen[at], seen[at + 1]):
            return False
        seen[at + 1], seen[at] = seen[at], mark
        return True

    def _resume(
        self, entry: _Entry, size: int | None, now: float, *, from_host: bool = False
    ) -> None:
        if size is None or size > entry.room:
            # Part of the flow needs the daemon, and the rest would overtake it.
            entry.barred, entry.used, entry.slot.expires_ns = True, now, 0
        elif not (entry.barred or entry.slot.expires_ns):
            self._waiting[from_host][entry.number] = entry

    def _add(self, way: Way, kernel_key: bytes, room: int, now: float) -> _Entry | None:
        if not self._free:
            return None
        try:
            bpf.update(self._maps.keys, kernel_key, struct.pack("I", self._free[0]))
        except OSError:
            return None
        number = self._free.popleft()
        slot = self._slots[number]
        ctypes.memset(ctypes.addressof(slot), 0, Slot.headers.offset)
        slot.serial = next(self._serials) & 0xFFFF_FFFF
        entry = _Entry(number, slot, kernel_key, room, now)
        self._entries[way] = self._by_serial[slot.serial] = entry
        return entry

    def _add_inward(self, way: Way, now: float) -> _Entry | None:
        inward = self.attached.get(way.interface_in)
        if inward is None:
            return None
        key = KEY.pack(
            inward.index, way.key[0], b"", _packed(way.sender, inward.address), way.key[1:]
        )
        return self._add(way, key, inward.mtu - OUTER_HEADERS, now)

    def _add_transit(self, way: Way, onward: Onward, header_size: int, now: float) -> _Entry | None:
        outward = self.attached.get(way.interface_out)
        if outward is None:
            return self._add_relay(way, onward.room, now)
        if not (entry := self._add_inward(way, now)):
            return None
        _lead_to(entry, outward, way.receiver, onward.room)
        entry.wrapped_at = wrapped_at(header_size)
        entry.slot.wrapped_at = entry.wrapped_at * onward.takes_wrapped
        entry.slot.epoch[:] = way.key_out[KEY_STAMP]
        return entry

    def _add_relay(self, way: Way, room: int, now: float) -> _Entry | None:
        inward, outward = self.peer_way(way.interface_in), self.peer_way(way.interface_out)
        if not (inward and outward and len(inward.remote) == len(outward.remote)):
            return None
        port, ends = inward.remote_port.to_bytes(2), inward.remote + inward.local
        key = KEY.pack(inward.interface, way.key[0], port, ends, way.key[1:])
        entry = self.relays.serves(inward) and self._add(way, key, min(room, outward.room), now)
        if not entry:
            return None
        slot, ends = entry.slot, outward.local + outward.remote
        slot.interface, slot.room, slot.epoch[:] = (
            outward.interface,
            entry.room,
            way.key_out[KEY_STAMP],
        )
        slot.addresses[: len(ends)] = ends
        slot.ports[:] = struct.pack("!HH", outward.local_port, outward.remote_port)
        return entry

    def _add_departure(self, way: Way, header: bytes, room: int, now: float) -> _Entry | None:
        outward, size = self.attached.get(way.interface_out), wrapped_at(len(header))
        if not (outward and self.device and size <= LONGEST_HEADER):
            return None
        destination, lane = way.key[:-1], way.key[-1:]
        key = KEY.pack(self.device, 4 if len(destination) == 4 else 6, b"", destination, lane)
        if not (entry := self._add(way, key, room, now)):
            return None
        _lead_to(entry, outward, way.receiver, room)
        first_word, ends = 6 << 28 | flow_label(header), bytes(entry.slot.addresses)
        outer = _OUTER.pack(first_word, socket.IPPROTO_UDP, _HOP_LIMIT, ends, DATA_PORT, DATA_PORT)
        headers = bytearray(outer + header.ljust(size, b"\0"))
        headers[OUTER_HEADERS + KIND_AT] = WRAPPED
        entry.slot.headers[: len(headers)] = headers
        entry.slot.wrapped_at = size
        return entry

    def _learn_batches(self) -> None:
        """This program takes twenty times as long to verify, so it waits until it is needed."""
        self._batches_to_come = False
        with contextlib.suppress(OSError):
            program = bpf.load_classifier(build_ingress(self._maps, MAX_BATCH))
            os.close(self._ingress)
            self._ingress = program
            for interface in self.attached.values():
                with contextlib.suppress(OSError):  # Gone, and we are about to hear of it.
                    tc.attach(interface.index, program)

    def start_waiting(self, now: float, *, from_host: bool) -> None:
        """Put entries to work. Call it when no packet is queued for them to overtake."""
        waiting = self._waiting[from_host]
        while waiting:
            _renew(waiting.popitem()[1], now)

    def poll(self, now: float) -> list[Carried]:
        """Renew the leases, drop idle entries, and tell what was carried since the last poll."""
        for from_host in False, True:
            self.start_waiting(now, from_host=from_host)
        carried = self.collect(now)
        for way, entry in list(self._entries.items()):
            if now - entry.used >= IDLE_S:
                self._remove(way)
            elif entry.slot.expires_ns:  # Else the kernel has handed the flow back.
                _renew(entry, now)
        return carried

    def collect(self, now: float) -> list[Carried]:
        carried = self._collect(self._entries)
        for one in carried:
            self._entries[one.way].used = now
        return carried

    def withdraw(self, ways: list[Way]) -> list[Carried]:
        entries = {way: self._entries[way] for way in ways if way in self._entries}
        for entry in entries.values():
            entry.slot.expires_ns = 0
        carried = self._collect(entries)
        for way in entries:
            self._remove(way)
        return carried

    def clear(self) -> list[Carried]:
        return self.withdraw(list(self._entries))

    def _collect(self, entries: dict[Way, _Entry]) -> list[Carried]:
        for serial, datagram in self._samples.take() if entries else ():
            if entry := self._by_serial.get(serial):
                entry.samples.append(datagram)
        carried = []
        for way, entry in entries.items():
            # The counts wrap, but not twice within a lease.
            packets = (entry.slot.packets - entry.packets) % 2**32
            entry.flooding = packets > 4 * SAMPLES_A_POLL
            if packets:
                size = (entry.slot.bytes - entry.size) % 2**32
                carried.append(Carried(way, packets, size, entry.samples))
                entry.packets += packets
                entry.size += size
                entry.samples = []
        return carried

    def _remove(self, way: Way) -> None:
        entry = self._entries.pop(way)
        entry.slot.expires_ns = 0
        del self._by_serial[entry.slot.serial]
        for waiting in self._waiting:
            waiting.pop(entry.number, None)
        with contextlib.suppress(FileNotFoundError):
            bpf.delete(self._maps.keys, entry.kernel_key)
        self._free.append(entry.number)

    def close(self) -> None:
        self.clear()
        for name in list(self.attached):
            self.detach(name)
        self.relays.close()
        os.close(self._ingress)
        self._descriptors.close()


def _packed(*addresses: str) -> bytes:
    return b"".join(socket.inet_pton(socket.AF_INET6, address or "::") for address in addresses)


def _lead_to(entry: _Entry, outward: Interface, receiver: str, room: int) -> None:
    slot, next_hop = entry.slot, struct.pack("I", socket.AF_INET6) + _packed(receiver)
    slot.interface, slot.room = outward.index, min(outward.mtu - OUTER_HEADERS, room)
    slot.addresses[:] = _packed(outward.address, receiver)
    slot.next_hop[: len(next_hop)] = next_hop
    entry.room = min(entry.room, slot.room)


def _renew(entry: _Entry, now: float) -> None:
    if not entry.barred:
        entry.slot.samples_wanted = 1 if entry.flooding else SAMPLES_A_POLL
        entry.slot.expires_ns = int(now * 1e9) + LEASE_NS
