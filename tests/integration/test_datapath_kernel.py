"""The eBPF program, run by the kernel on frames that the test makes."""

import ctypes
import socket
import struct
import subprocess
import sys
import time

import pytest

from genroutd.core.base.prefixes import parse_prefix
from genroutd.core.neighbours.data_check import FULL
from genroutd.daemon.datapath.kernel import bpf, tc
from genroutd.daemon.datapath.kernel.egress import build_egress
from genroutd.daemon.datapath.kernel.ingress import build_ingress
from genroutd.daemon.datapath.kernel.layout import SEEN_BUCKETS
from genroutd.daemon.datapath.kernel.refusal import kernel_version
from genroutd.daemon.datapath.kernel.table import (
    IDLE_S,
    MAX_ENTRIES,
    SAMPLES_A_POLL,
    KernelTable,
    Onward,
    Way,
)
from genroutd.daemon.datapath.port import MAX_BATCH, Interface
from genroutd.daemon.linux.abi import ABI
from genroutd.wire import DATA_PORT
from genroutd.wire.packet import (
    BURST,
    FLOW,
    GUIDED,
    IP,
    SEGMENT,
    TRACE,
    WRAPPED,
    Packet,
    wrapped_at,
)
from genroutd.wire.traffic_class import CE, ECT_0, ECT_1
from tests.daemon.datapath.test_bursts import folded

PASSED, REDIRECTED = 0xFFFFFFFF, 7
SENDER, OURS_IN, OURS_OUT, RECEIVER = "fe80::1", "fe80::2", "fe80::aa:3", "fe80::bb:4"
CHECKSUM_COMPLETE = 4
LOOPBACK = 1  # The device on which the kernel pretends that a test frame arrived.
IPV6_PACKET = b"\x60" + b"y" * 59
WATERMARK_IN, WATERMARK_OUT = 0x01020304, 0x00F0E0D0  # Each byte and the checksum must change.
AHEAD = 0.24  # Doubles a lease, for a slow machine.


def datagram(kind=IP, flags=0, hops=256, source=3, payload=b"x" * 51):
    watermark = WATERMARK_OUT if hops == 255 else WATERMARK_IN
    return Packet(
        kind, flags, hops, watermark, 2, source, 4, b"route", b"", payload, watermark
    ).encode()


HEADER = len(datagram(payload=b""))
OWN = bytes(range(16))


def frame(data, source=SENDER, destination=OURS_IN, port=DATA_PORT, mac=bytes(6), outer=0):
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, text) for text in (source, destination))
    length = 8 + len(data)
    udp = struct.pack("!HHH", DATA_PORT, port, length)
    checksum = 0xFFFF - folded(addresses + struct.pack("!HH", 17, length) + udp + data)
    ipv6 = struct.pack("!IHBB", 6 << 28 | outer << 20, length, 17, 64) + addresses
    return mac + b"\2\0\0\0\0\1\x86\xdd" + ipv6 + udp + checksum.to_bytes(2) + data


def way(source=3):
    key, key_out = (b"\0" + datagram(source=source, hops=hops)[FLOW] for hops in (256, 255))
    return Way(key, "in", SENDER, "out", RECEIVER, key_out)


def run(table, data, gso_size=0, flags=0):
    """BPF_PROG_TEST_RUN: the verdict, and the frame as the program left it."""
    given, left = ctypes.create_string_buffer(data), ctypes.create_string_buffer(len(data))
    context = ctypes.create_string_buffer(struct.pack("176xI", gso_size))
    address = ctypes.addressof
    fields = (table._ingress, 0, len(data), len(data), address(given), address(left))
    request = ctypes.create_string_buffer(
        struct.pack("=4I2Q8xI4xQ8xI4x", *fields, 180, address(context), flags)
    )
    assert bpf._libc.syscall(ABI.bpf_call, 10, request, ctypes.c_long(72)) == 0
    return struct.unpack_from("I", request, 4)[0], left.raw


@pytest.fixture
def table(lab_name, monkeypatch):
    """One decision is in it. The program is on no interface."""
    monkeypatch.setattr(tc, "attach", lambda index, program: None)
    monkeypatch.setattr(tc, "detach", lambda index: None)
    table = KernelTable(batches=True)
    table.destinations.copy(dict.fromkeys(map(parse_prefix, ("::/0", "0.0.0.0/0")), True))
    table.attach(Interface("in", LOOPBACK, 1500, OURS_IN))
    table.attach(Interface("out", 2, 1280, OURS_OUT))
    table.offer(way(), Onward(FULL, True), HEADER, 100, MAX_BATCH, time.monotonic())
    yield table
    table.close()


def renew_and_run(table, data, gso_size=0):
    table.poll(time.monotonic() + AHEAD)
    return run(table, data, gso_size)


@pytest.mark.parametrize("kind", [IP, SEGMENT])
def test_a_known_flow_leaves_as_the_daemon_would_have_sent_it(table, kind):
    expected = frame(datagram(kind, hops=255), OURS_OUT, RECEIVER)
    assert renew_and_run(table, frame(datagram(kind))) == (REDIRECTED, expected)
    sample = [datagram(kind, hops=255)]
    assert table.poll(time.monotonic()) == [(way(), 1, len(datagram()), sample)]
    assert table.poll(time.monotonic()) == []


def test_counts_stay_right_when_the_kernels_counters_wrap(table):
    entry = table._entries[way()]
    entry.packets = entry.size = entry.slot.packets = entry.slot.bytes = 2**32 - 1
    renew_and_run(table, frame(datagram()))
    assert [carried[1:3] for carried in table.clear()] == [(1, len(datagram()))]


def test_each_datagram_of_a_batch_spends_a_hop_and_is_counted(table):
    def batch(hops):
        return datagram(hops=hops) * 30 + datagram(SEGMENT, hops=hops, payload=b"short")

    verdict, left = renew_and_run(table, frame(batch(256)), len(datagram()))
    assert (verdict, left[62:]) == (REDIRECTED, batch(255))
    assert table.clear() == [(way(), 31, len(batch(256)), [])]


@pytest.mark.parametrize(
    "data",
    [
        frame(datagram(source=9)),
        frame(datagram(flags=GUIDED)),
        frame(datagram(kind=TRACE)),
        frame(datagram(hops=1)),
        frame(datagram(payload=bytes(1200))),
        frame(datagram()[:40]),
        frame(b"\x95" + datagram()[1:]),
        frame(datagram()) + b"trailer",
        frame(datagram(), source="fe80::bad"),
        frame(datagram(), destination="fe80::5"),
        frame(datagram(), port=53),
        frame(datagram(), mac=b"\2\0\0\0\0\7"),
    ],
    ids=range(12),
)
def test_anything_else_goes_up_untouched(table, data):
    assert renew_and_run(table, data) == (PASSED, data)


@pytest.mark.parametrize(
    "odd", [datagram(source=9), datagram(hops=9), datagram(flags=2), datagram(kind=TRACE), b"stub"]
)
def test_a_batch_with_one_odd_datagram_goes_up_untouched(table, odd):
    data = frame(datagram() * 5 + odd)
    assert renew_and_run(table, data, len(datagram())) == (PASSED, data)


def test_after_passing_a_batch_up_the_kernel_waits_for_the_daemon_to_catch_up(table):
    renew_and_run(table, frame(datagram() + datagram(source=9)), len(datagram()))
    assert renew_and_run(table, frame(datagram()))[0] == PASSED
    table.offer(way(), Onward(FULL, True), HEADER, 100, 1, time.monotonic())
    assert renew_and_run(table, frame(datagram()))[0] == REDIRECTED


def expect_arrivals(table):
    ending = Way(way(source=7).key, "in", SENDER)
    table.offer_arrival(ending, LOOPBACK, OWN, HEADER, 100, time.monotonic())
    return ending


def test_an_arrival_is_unwrapped_and_delivered_once(table):
    ending = expect_arrivals(table)
    data = frame(datagram(source=7, payload=IPV6_PACKET))
    verdict, left = renew_and_run(table, data)
    assert (verdict, left[14:].rstrip(b"\0")) == (REDIRECTED, IPV6_PACKET)
    assert [carried[:2] for carried in table.poll(time.monotonic())] == [(ending, 1)]
    assert renew_and_run(table, data) == (PASSED, data)
    assert not table.is_new(7, 4)


@pytest.mark.parametrize(("version", "protocol_at"), [(0x60, 6), (0x45, 9)])
def test_tcp_takes_no_place_among_the_arrivals(table, version, protocol_at):
    expect_arrivals(table)
    packet = bytearray([version]) + IPV6_PACKET[1:]
    packet[protocol_at] = socket.IPPROTO_TCP
    assert renew_and_run(table, wrapped(bytes(packet), source=7))[0] == REDIRECTED
    assert table.is_new(7, 4)


@pytest.mark.parametrize("later_by_kernel", [False, True])
def test_an_arrival_outlasts_another_in_its_bucket(table, later_by_kernel):
    expect_arrivals(table)
    data = frame(datagram(source=7, payload=IPV6_PACKET))
    if later_by_kernel:
        assert table.is_new(7, 4 + SEEN_BUCKETS)
    assert renew_and_run(table, data)[0] == REDIRECTED
    assert table.is_new(7, 4 + SEEN_BUCKETS) != later_by_kernel
    assert renew_and_run(table, data)[0] == PASSED
    assert not table.is_new(7, 4)


def test_the_kernel_does_not_deliver_what_the_daemon_has(table):
    expect_arrivals(table)
    assert table.is_new(7, 4)
    assert renew_and_run(table, frame(datagram(source=7, payload=IPV6_PACKET)))[0] == PASSED


@pytest.mark.parametrize(
    ("kind", "payload", "count"),
    [(SEGMENT, IPV6_PACKET, 1), (IP, b"\x55" * 50, 1), (IP, b"", 1), (IP, IPV6_PACKET, 2)],
)
def test_other_arrivals_go_up_untouched(table, kind, payload, count):
    expect_arrivals(table)
    one = datagram(kind, source=7, payload=payload)
    data = frame(one * count)
    assert renew_and_run(table, data, len(one) if count > 1 else 0) == (PASSED, data)


def test_an_entry_works_only_while_its_lease_runs(table):
    data = frame(datagram())
    assert run(table, data)[0] == PASSED
    table.poll(time.monotonic() - 0.26)
    assert run(table, data)[0] == PASSED
    assert renew_and_run(table, data)[0] == REDIRECTED
    table.clear()
    assert renew_and_run(table, data)[0] == PASSED


def test_a_flow_with_fragments_stays_in_the_daemon(table):
    table.offer(way(), Onward(FULL, True), HEADER, 1300, 1, time.monotonic())
    assert renew_and_run(table, frame(datagram()))[0] == PASSED


def test_the_table_is_bounded_and_idle_entries_make_room(table):
    now = time.monotonic()
    for source in range(10, MAX_ENTRIES + 100):
        table.offer(way(source), Onward(FULL, True), HEADER, 100, 1, now)
    assert table.size == MAX_ENTRIES
    table.poll(now + IDLE_S + 1)
    assert table.size == 0
    table.offer(way(9999), Onward(FULL, True), HEADER, 100, 1, time.monotonic())
    assert renew_and_run(table, frame(datagram(source=9999)))[0] == REDIRECTED


def test_transit_keeps_the_outer_class(table):
    marked = 0xB8 | CE
    expected = frame(datagram(hops=255), OURS_OUT, RECEIVER, outer=marked)
    assert renew_and_run(table, frame(datagram(), outer=marked)) == (REDIRECTED, expected)


@pytest.mark.parametrize(("outer", "verdict"), [(ECT_0, REDIRECTED), (ECT_1, PASSED), (CE, PASSED)])
def test_the_daemon_delivers_an_arrival_whose_mark_must_be_copied(table, outer, verdict):
    expect_arrivals(table)
    data = frame(datagram(source=7, payload=IPV6_PACKET), outer=outer)
    assert renew_and_run(table, data)[0] == verdict


def test_what_a_narrow_link_would_drop_stays_in_the_daemon(table):
    table.offer(way(9), Onward(528, True), HEADER, 100, 1, time.monotonic())
    assert renew_and_run(table, frame(datagram(source=9)))[0] == REDIRECTED
    assert renew_and_run(table, frame(datagram(source=9, payload=bytes(600))))[0] == PASSED


@pytest.mark.parametrize("route", [b"odd", b"even"])
def test_a_sum_of_the_whole_frame_stays_right_through_delivery(table, route):
    """From Linux 6.12 the kernel can sum it as a card does, and fails the run if the sum is off."""
    one = Packet(IP, 0, 256, WATERMARK_IN, 2, 7, 4, route, b"", IPV6_PACKET).encode()
    ending, header = Way(b"\0" + one[FLOW], "in", SENDER), len(one) - len(IPV6_PACKET)
    table.offer_arrival(ending, LOOPBACK, OWN, header, 100, time.monotonic())
    table.poll(time.monotonic() + AHEAD)
    flags = CHECKSUM_COMPLETE * (kernel_version() >= (6, 12))
    assert run(table, frame(one), flags=flags)[0] == REDIRECTED


def wrapped(packet, mss=0, hops=256, source=3):
    """With the UDP checksum of 0 that it has."""
    header = datagram(WRAPPED, hops=hops, source=source, payload=b"")
    burst = BURST.pack(mss, wrapped_at(HEADER) + 72 if mss else 0)
    data = header.ljust(wrapped_at(HEADER) - BURST.size, b"\0") + burst + packet
    whole = frame(data, *((OURS_OUT, RECEIVER) if hops == 255 else ()))
    return whole[:60] + bytes(2) + whole[62:]


def test_a_wrapped_burst_goes_on_whole_and_counts_as_its_segments(table):
    burst, each = b"\x60" + bytes(71 + 2500), wrapped_at(HEADER) + 72
    assert renew_and_run(table, wrapped(burst, 1000), 1000) == (
        REDIRECTED,
        wrapped(burst, 1000, 255),
    )
    assert table.poll(time.monotonic()) == [(way(), 3, 3 * each + 2500, [])]
    assert renew_and_run(table, wrapped(burst, 1200), 1200)[0] == PASSED  # Too long for the link.


def test_a_wrapped_packet_is_not_sent_to_a_neighbour_that_could_not_read_it(table):
    table.offer(way(9), Onward(FULL, False), HEADER, 100, 1, time.monotonic())
    assert renew_and_run(table, frame(datagram(source=9)))[0] == REDIRECTED
    assert renew_and_run(table, wrapped(IPV6_PACKET, source=9))[0] == PASSED


@pytest.mark.parametrize("packet", [IPV6_PACKET, b"\x45" + b"y" * 59])
def test_a_wrapped_packet_is_delivered_once_and_each_segment_of_a_burst_is(table, packet):
    expect_arrivals(table)
    verdict, left = renew_and_run(table, wrapped(packet, source=7))
    assert (verdict, left[14:].rstrip(b"\0")) == (REDIRECTED, packet)
    assert renew_and_run(table, wrapped(packet, source=7))[0] == PASSED
    for _ in range(2):
        assert renew_and_run(table, wrapped(packet, 1000, source=7))[0] == REDIRECTED


@pytest.mark.parametrize("source", [3, 7], ids=["transit", "arrival"])
@pytest.mark.parametrize("length", [60, 1000])
def test_a_damaged_burst_field_counts_as_one_packet(table, source, length):
    expect_arrivals(table)
    data = wrapped(IPV6_PACKET.ljust(length), mss=1, source=source)
    assert renew_and_run(table, data)[0] == REDIRECTED
    assert [carried[1:3] for carried in table.clear()] == [(1, len(data) - 62)]


def test_a_udp_batch_that_claims_to_be_a_wrapped_burst_goes_up_untouched(table):
    expect_arrivals(table)
    burst = b"\x60" + bytes(23) + OWN + bytes(2000)
    for source in 3, 7:
        data = frame(wrapped(burst, 1000, source=source)[62:])
        assert renew_and_run(table, data, 1000) == (PASSED, data)


def test_an_uncut_burst_for_a_host_beyond_is_left_to_the_daemon(table):
    expect_arrivals(table)
    for destination in OWN, bytes(16):
        burst = b"\x60" + bytes(23) + destination + bytes(2000)
        verdict = renew_and_run(table, wrapped(burst, 1000, source=7), 1000)[0]
        # A test's frame is no TCP burst to the kernel, so ours gets only as far as the stripping.
        assert (verdict == PASSED) == (destination != OWN)


def test_samples_are_bounded_and_outlast_the_ring(table):
    data = frame(datagram(payload=bytes(1000)))
    for _ in range(12):
        table.poll(time.monotonic() + AHEAD)
        for _ in range(SAMPLES_A_POLL + 3):
            run(table, data)
        (carried,) = table.poll(time.monotonic())
        assert carried.samples == [datagram(hops=255, payload=bytes(1000))] * SAMPLES_A_POLL


LOAD_ALL = """
from genroutd.daemon.datapath.kernel import bpf, refusal, table
refusal.allow_locked_memory()
maps = table.KernelTable(batches=True)._maps
bpf.load_classifier(table.build_ingress(maps, table.MAX_BATCH))
"""


def test_every_program_loads_with_the_documented_capabilities_alone(lab_name):
    limited = "setpriv", "--bounding-set", "-all,+net_admin,+bpf"
    done = subprocess.run([*limited, sys.executable, "-c", LOAD_ALL], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_the_stack_is_written_in_whole_words_as_older_verifiers_demand(table):
    stores, frame_pointer, whole_word = (2, 3), 10, 0x18
    for program in build_egress(table._maps), build_ingress(table._maps, MAX_BATCH):
        widths = {
            opcode & 0x18
            for opcode, registers in struct.iter_unpack("BB6x", program)
            if opcode & 7 in stores and registers & 15 == frame_pointer
        }
        assert widths == {whole_word}
