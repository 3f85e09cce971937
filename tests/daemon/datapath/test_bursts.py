import random
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from genroutd.daemon.datapath.bursts import Joiner, cut, finish_checksum, split
from genroutd.daemon.linux.tun import BURST_TCP4, BURST_TCP6, PLAIN, VIRTIO
from genroutd.wire import WireError
from genroutd.wire.packet import SEGMENT, Packet

FIN, PUSH, ACK = 0x01, 0x08, 0x10
SEQUENCE = 0xFFFFF000  # Wraps within a burst.
TCP_AT = {4: 20, 6: 40}
quick = settings(max_examples=60, deadline=None, derandomize=True)


def folded(data):
    data += bytes(len(data) % 2)
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


def pseudo_header(addresses, length):
    return addresses + struct.pack("!HH", 6, length)


def burst_of(version, data, flags=ACK | PUSH | FIN):
    """As the kernel hands it over: the checksum field holds the pseudo-header's sum."""
    addresses = bytes(range(1, 9 if version == 4 else 33))
    length = 32 + len(data)
    partial = folded(pseudo_header(addresses, length))
    tcp = struct.pack("!HHIIBBHHH12x", 1000, 80, SEQUENCE, 7, 8 << 4, flags, 500, partial, 0)
    if version == 6:
        return struct.pack("!IHBB", 6 << 28, length, 6, 64) + addresses + tcp + data
    ip = struct.pack("!BxHHHBB", 0x45, 20 + length, 0xFFFE, 0, 64, 6)
    return ip + struct.pack("!H", 0xFFFF - folded(ip + addresses)) + addresses + tcp + data


def read(packet):
    """Check a packet as a receiver would. Returns its offset in the burst, flags and data."""
    if packet[0] >> 4 == 4:
        assert folded(packet[:20]) == 0xFFFF
        assert int.from_bytes(packet[2:4]) == len(packet)
        addresses, tcp = packet[12:20], packet[20:]
    else:
        assert int.from_bytes(packet[4:6]) == len(packet) - 40
        addresses, tcp = packet[8:40], packet[40:]
    assert folded(pseudo_header(addresses, len(tcp)) + tcp) == 0xFFFF
    return (int.from_bytes(tcp[4:8]) - SEQUENCE) % 2**32, tcp[13], tcp[32:]


def header(sequence=1):
    return Packet(SEGMENT, 0, 64, 1, 2, 3, sequence, b"route", b"", b"").encode()


def pieces_of(version, data, mss=1000, room=1452, sequence=1):
    batch, size = cut(header(sequence), burst_of(version, data), TCP_AT[version], mss, room)
    return [bytes(batch[at : at + size]) for at in range(0, len(batch), size)]


def join(batches, offloads=True):
    frames = []
    joiner = Joiner(lambda parts: frames.append(b"".join(parts)), offloads=offloads)
    for batch in batches:
        joiner.add(memoryview(b"".join(batch)), len(batch[0]), len(header()))
    joiner.flush()
    return frames


def as_kernel(frame):
    _, _, _, _, start, offset = VIRTIO.unpack_from(frame)
    packet = frame[VIRTIO.size :]
    return packet if frame.startswith(PLAIN) else finish_checksum(packet, start, offset)


@quick
@given(st.sampled_from([4, 6]), st.integers(1, 9000), st.integers(88, 1220))
def test_a_split_burst_is_the_packets_that_tcp_would_have_sent(version, length, mss):
    data = random.Random(length).randbytes(length)
    packets = list(split(burst_of(version, data), TCP_AT[version], mss))
    expected = [
        (at, ACK | (PUSH | FIN if at + mss >= length else 0), data[at : at + mss])
        for at in range(0, length, mss)
    ]
    assert [read(packet) for packet in packets] == expected
    if version == 4:
        assert len({packet[4:6] for packet in packets}) == len(packets)


@pytest.mark.parametrize(("version", "kind"), [(4, BURST_TCP4), (6, BURST_TCP6)])
@pytest.mark.parametrize("length", [2000, 2001, 64999])
def test_a_burst_that_arrives_whole_is_written_unchanged_in_one_call(version, kind, length):
    data = random.Random(1).randbytes(length)
    pieces = pieces_of(version, data)
    for batches in ([pieces], [[piece] for piece in pieces]):
        (frame,) = join(batches)
        assert frame[VIRTIO.size :] == burst_of(version, data)
        assert VIRTIO.unpack_from(frame) == (
            1,
            kind,
            TCP_AT[version] + 32,
            1000,
            TCP_AT[version],
            16,
        )


@quick
@given(st.sampled_from([4, 6]), st.booleans(), st.randoms(use_true_random=False))
def test_every_piece_that_arrives_is_usable_whatever_was_lost(version, offloads, rng):
    data = random.Random(2).randbytes(12_345)
    pieces = pieces_of(version, data)
    kept = [index for index in range(len(pieces)) if rng.random() < 0.7]
    if rng.random() < 0.3:
        rng.shuffle(kept)
    batches = [[]]
    for index in kept:
        batches[-1].append(pieces[index])
        if index == len(pieces) - 1 or rng.random() < 0.3:
            batches.append([])
    arrived = b""
    for frame in join(filter(None, batches), offloads):
        offset, flags, part = read(as_kernel(frame))
        assert part == data[offset : offset + len(part)]
        assert bool(flags & FIN) == (offset + len(part) == len(data))
        arrived += part
    assert arrived == b"".join(data[index * 1000 : index * 1000 + 1000] for index in kept)


def test_the_start_of_one_burst_is_not_joined_to_the_end_of_another():
    first = pieces_of(6, b"a" * 4000)
    second = pieces_of(6, b"b" * 5000, sequence=2)
    frames = join([first[:2] + second[2:]])
    assert [read(as_kernel(frame))[::2] for frame in frames] == [
        (0, b"a" * 2000),
        (2000, b"b" * 3000),
    ]


def test_pieces_fit_a_narrow_link():
    data = random.Random(3).randbytes(12080)
    pieces = pieces_of(6, data, mss=1208, room=1232)
    assert len(pieces) == 20
    assert max(map(len, pieces)) <= 1232
    assert read(as_kernel(*join([pieces])))[2] == data


def test_a_burst_of_too_many_pieces_is_not_cut():
    assert cut(header(), burst_of(6, bytes(257 * 100)), 40, 100, 1452) is None


def test_a_udp_checksum_is_never_zero():
    assert finish_checksum(b"\xff\xff\x00\x00", 0, 2) == b"\xff\xff\xff\xff"


@pytest.mark.parametrize("offloads", [True, False])
def test_damaged_pieces_raise_nothing_but_wire_errors(offloads):
    rng = random.Random(4)
    refused = 0
    for _ in range(3000):
        pieces = pieces_of(rng.choice([4, 6]), bytes(rng.randint(1, 300)), mss=100)
        batch = bytearray(b"".join(pieces))
        for _ in range(rng.randint(1, 3)):
            batch[len(header()) + rng.choice([rng.randrange(8), rng.randrange(57)])] = rng.choice(
                [0, 255, rng.randrange(256)]
            )
        if rng.random() < 0.3:
            del batch[rng.randint(len(header()), len(batch)) :]
        joiner = Joiner(lambda parts: None, offloads=offloads)
        try:
            joiner.add(memoryview(batch), len(pieces[0]), len(header()))
            joiner.flush()
        except WireError:
            refused += 1
    assert refused > 500
