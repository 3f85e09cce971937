"""The decisions that the kernel holds, and the traffic that it has carried by them."""

import contextlib
import ctypes
import mmap
import os
import socket
import struct
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from genroutd.core.forwarding.flows import KEY_EPOCH
from genroutd.daemon.datapath.kernel import bpf, tc
from genroutd.daemon.datapath.kernel.program import KEY, LEASE_NS, SEEN_SIZE, Slot, build_program
from genroutd.daemon.datapath.port import MAX_BATCH, Interface
from genroutd.wire import OUTER_HEADERS
from genroutd.wire.packet import KIND_AT, SEGMENT
from genroutd.wire.traffic_class import ECN, MARKED

MAX_ENTRIES = 1024
IDLE_S = 3.0  # Long enough for a ping a second to keep its entry.
_MAX_HEADER = 4000  # The kernel strips at most 4,095 bytes.


class Way(NamedTuple):
    """One flow's passage through this node."""

    key: bytes  # Its flags, then its flow bytes.
    interface_in: str
    sender: str
    interface_out: str = ""  # Empty if the flow ends here.
    receiver: str = ""
    key_out: bytes = b""  # The same as it leaves, with its new watermark.


class Onward(NamedTuple):
    """What the next link cannot carry."""

    room: int
    class_mask: int


class Carried(NamedTuple):
    way: Way
    packets: int
    size: int
    datagram: bytes | None  # The last, if it was short and whole.


@dataclass(slots=True)
class _Entry:
    number: int
    slot: Slot
    kernel_key: bytes
    room: int  # The longest datagram that crosses both links whole.
    used: float
    packets: int = 0
    size: int = 0
    barred: bool = False


class KernelTable:
    """Raises OSError if the kernel, or our privileges, do not allow the program."""

    def __init__(self, *, batches: bool) -> None:
        slot_size = ctypes.sizeof(Slot)
        with contextlib.ExitStack() as stack:
            self._keys = bpf.create_map(bpf.HASH, KEY.size, 4, MAX_ENTRIES, bpf.NO_PREALLOCATION)
            stack.callback(os.close, self._keys)
            self._array = bpf.create_map(bpf.ARRAY, 4, slot_size, MAX_ENTRIES, bpf.MAPPABLE)
            stack.callback(os.close, self._array)
            memory = mmap.mmap(self._array, slot_size * MAX_ENTRIES)
            self._marks = bpf.create_map(bpf.ARRAY, 4, 8, SEEN_SIZE, bpf.MAPPABLE)
            stack.callback(os.close, self._marks)
            self._seen = memoryview(mmap.mmap(self._marks, 8 * SEEN_SIZE)).cast("Q")
            self._program = self._load(max_batch=1)
            self._descriptors = stack.pop_all()
        self._slots = (Slot * MAX_ENTRIES).from_buffer(memory)
        self._batches_to_come = batches
        self._batched = 0
        self._free = deque(range(MAX_ENTRIES))
        self._entries: dict[Way, _Entry] = {}
        self._waiting: dict[int, _Entry] = {}
        self.attached: dict[str, Interface] = {}

    @property
    def size(self) -> int:
        return len(self._entries)

    def _load(self, max_batch: int) -> int:
        return bpf.load_classifier(build_program(self._keys, self._array, self._marks, max_batch))

    def attach(self, interface: Interface) -> None:
        """The interface must have Ethernet framing."""
        tc.attach(interface.index, self._program)
        self.attached[interface.name] = interface

    def detach(self, name: str) -> None:
        gone = self.attached.pop(name, None)
        if gone and all(other.index != gone.index for other in self.attached.values()):
            tc.detach(gone.index)

    def reattach(self, name: str) -> bool:
        """Put the filter back if someone has removed it, and tell whether they had."""
        interface = self.attached[name]
        if missing := not tc.is_attached(interface.index):
            tc.attach(interface.index, self._program)
        return missing

    def offer(self, way: Way, onward: Onward, size: int | None, count: int, now: float) -> None:
        """The daemon has just forwarded `count` datagrams of `size`: let the kernel take over.

        `size` is None if they came in fragments.
        """
        entry = self._entries.get(way) or self._add_transit(way, onward, now)
        if entry:
            self._resume(entry, size is not None and size <= entry.room, now)
            if count > 1 and self._batches_to_come and not entry.barred:
                self._batched += count  # A few packets that queued are not worth the stall.
                if self._batched >= MAX_BATCH:
                    self._learn_batches()

    def offer_arrival(
        self, way: Way, device: int, payload_at: int, size: int | None, now: float
    ) -> None:
        """The same for a delivery to `device`. `size` is None unless it was one IPv6 packet."""
        entry = self._entries.get(way)
        if entry is None and size and payload_at <= _MAX_HEADER and (entry := self._add(way, now)):
            entry.slot.interface, entry.slot.payload_at = device, payload_at
            entry.slot.refused_ecn = MARKED
        if entry:
            self._resume(entry, size is not None and size <= entry.room, now)

    def is_new(self, source: int, sequence: int) -> bool:
        """Note an arrival for the kernel, and tell whether neither it nor we had seen it."""
        mark = (source + sequence) & 0xFFFF_FFFF_FFFF_FFFF
        if self._seen[mark % SEEN_SIZE] == mark:
            return False
        self._seen[mark % SEEN_SIZE] = mark
        return True

    def _resume(self, entry: _Entry, possible: bool, now: float) -> None:
        if not possible:  # Part of the flow needs the daemon, and the rest would overtake it.
            entry.barred, entry.used, entry.slot.expires_ns = True, now, 0
        elif not (entry.barred or entry.slot.expires_ns):
            self._waiting[entry.number] = entry

    def _add(self, way: Way, now: float) -> _Entry | None:
        inward = self.attached.get(way.interface_in)
        if not (inward and self._free):
            return None
        try:
            addresses = _packed(way.sender, inward.address)
            kernel_key = KEY.pack(inward.index, way.key[0], addresses, way.key[1:])
            bpf.update(self._keys, kernel_key, struct.pack("I", self._free[0]))
        except OSError:
            return None
        number = self._free.popleft()
        slot = self._slots[number]
        slot.packets = slot.bytes = slot.sample_size = slot.payload_at = 0
        entry = self._entries[way] = _Entry(
            number, slot, kernel_key, inward.mtu - OUTER_HEADERS, now
        )
        return entry

    def _add_transit(self, way: Way, onward: Onward, now: float) -> _Entry | None:
        outward = self.attached.get(way.interface_out)
        if not (outward and (entry := self._add(way, now))):
            return None
        slot = entry.slot
        slot.interface, slot.room = outward.index, outward.mtu - OUTER_HEADERS
        slot.room = min(slot.room, onward.room)
        slot.refused_ecn = ECN & ~onward.class_mask
        slot.epoch[:] = way.key_out[KEY_EPOCH]
        slot.addresses[:] = _packed(outward.address, way.receiver)
        slot.next_hop[:] = struct.pack("I", socket.AF_INET6) + _packed(way.receiver)
        entry.room = min(entry.room, slot.room)
        return entry

    def _learn_batches(self) -> None:
        """This program takes twenty times as long to verify, so it waits until it is needed."""
        self._batches_to_come = False
        with contextlib.suppress(OSError):
            program = self._load(MAX_BATCH)
            os.close(self._program)
            self._program = program
            for interface in self.attached.values():
                with contextlib.suppress(OSError):  # Gone, and we are about to hear of it.
                    tc.attach(interface.index, program)

    def start_waiting(self, now: float) -> None:
        """Put entries to work. Call it when no packet is queued for them to overtake."""
        while self._waiting:
            _renew(self._waiting.popitem()[1], now)

    def poll(self, now: float) -> list[Carried]:
        """Renew the leases, drop idle entries, and tell what was carried since the last poll."""
        self.start_waiting(now)
        carried = []
        for way, entry in list(self._entries.items()):
            if entry.slot.packets != entry.packets:
                entry.used = now
                carried.append(_collect(way, entry))
            if now - entry.used >= IDLE_S:
                self._remove(way)
            elif entry.slot.expires_ns:  # Else the kernel has handed the flow back.
                _renew(entry, now)
        return carried

    def clear(self) -> list[Carried]:
        self._waiting.clear()
        removed = [(way, self._remove(way)) for way in list(self._entries)]
        return [_collect(way, old) for way, old in removed if old.slot.packets != old.packets]

    def _remove(self, way: Way) -> _Entry:
        entry = self._entries.pop(way)
        entry.slot.expires_ns = 0
        with contextlib.suppress(FileNotFoundError):
            bpf.delete(self._keys, entry.kernel_key)
        self._free.append(entry.number)
        return entry

    def close(self) -> None:
        self.clear()
        for name in list(self.attached):
            self.detach(name)
        os.close(self._program)
        self._descriptors.close()


def _packed(*addresses: str) -> bytes:
    return b"".join(socket.inet_pton(socket.AF_INET6, address) for address in addresses)


def _renew(entry: _Entry, now: float) -> None:
    if not entry.barred:
        entry.slot.expires_ns = int(now * 1e9) + LEASE_NS


def _collect(way: Way, entry: _Entry) -> Carried:
    slot = entry.slot
    packets, size, sample_size = slot.packets, slot.bytes, slot.sample_size
    sample = bytes(slot.sample)[:sample_size]
    # The kernel may be writing the next sample. Only a piece has no checksum to show that.
    whole = (packets, sample_size) == (slot.packets, slot.sample_size)
    datagram = sample if sample and whole and sample[KIND_AT] != SEGMENT else None
    carried = Carried(way, packets - entry.packets, size - entry.size, datagram)
    entry.packets, entry.size = packets, size
    return carried
