"""Processors that the tests do not run on. The numbers are those of the kernel's headers."""

import ctypes
import mmap
import os
import struct
import time

import pytest

from genroutd.daemon.datapath.kernel import samples
from genroutd.daemon.datapath.kernel.layout import SAMPLE_HEAD, Slot
from genroutd.daemon.linux import udp
from genroutd.daemon.linux.abi import ABI, abi_of


@pytest.mark.parametrize(
    ("triplet", "machine", "long_size", "expected"),
    [
        ("x86_64-linux-gnu", "x86_64", 8, (321, 0x4000_0000, 32, "Q")),
        ("i386-linux-gnu", "i686", 4, (357, 0x4000_0000, 32, "I")),
        ("arm-linux-gnueabihf", "aarch64", 4, (386, 0x4000_0000, 32, "Q")),
        ("powerpc64le-linux-gnu", "ppc64le", 8, (361, 0x8000_0000, 32, "Q")),
        ("mipsel-linux-musl", "mips", 4, (4355, 0x8000_0000, 31, "I")),
        ("mips64el-linux-gnuabi64", "mips64", 8, (5315, 0x8000_0000, 31, "Q")),
        ("mips64-linux-gnuabin32", "mips64", 4, (6319, 0x8000_0000, 31, "Q")),
    ],
)
def test_each_processor_gets_its_own_numbers(triplet, machine, long_size, expected):
    assert abi_of(triplet, machine, long_size) == expected


def test_a_slot_is_the_same_however_a_processor_aligns_it():
    assert sum(ctypes.sizeof(kind) for _, kind in Slot._fields_) == ctypes.sizeof(Slot)
    assert (ctypes.sizeof(Slot) % 8, Slot.headers.offset % 8) == (0, 0)


@pytest.mark.parametrize("word", "IQ")
def test_samples_are_read_as_the_rings_positions_wrap(word, monkeypatch, tmp_path):
    monkeypatch.setattr(samples, "ABI", ABI._replace(kernel_long=word))
    record = struct.pack("I4x", 16) + SAMPLE_HEAD.pack(7, 4) + b"datafill"
    page, start = mmap.PAGESIZE, 256 ** struct.calcsize(word) - len(record)
    memory = bytearray(2 * page + 2 * samples.RING_SIZE)
    struct.pack_into(word, memory, 0, start)
    struct.pack_into(word, memory, page, len(record))
    for at in 2 * page, 2 * page + start % samples.RING_SIZE:
        memory[at : at + len(record)] = record
    (tmp_path / "ring").write_bytes(memory)
    with (tmp_path / "ring").open("r+b") as file:
        ring = samples.Samples(file.fileno())
        assert (list(ring.take()), list(ring.take())) == ([(7, b"data")] * 2, [])
        assert struct.unpack_from(word, os.pread(file.fileno(), 8, 0)) == (len(record),)


def test_a_32_bit_stamp_is_understood_after_2038(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 2**31 + 100.5)
    assert udp.waited_since(udp.TIMEVAL.pack(-(2**31) + 100, 0)) == 0.5
