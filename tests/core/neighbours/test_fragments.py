import random

import pytest

from genroutd.core.neighbours.fragments import MAX_UNFINISHED, Fragments
from genroutd.wire import WireError
from genroutd.wire.link_data import decode_fragment, decode_probe, encode_fragments, encode_probe
from genroutd.wire.traffic_class import CE, ECT_0
from tests.sim.networks import network_of


@pytest.fixture
def fragments():
    return Fragments(network_of("line:2").nodes["0"].router.node)


def test_any_datagram_is_joined_from_its_fragments_in_any_order(fragments):
    rng = random.Random(0)
    for _ in range(300):
        room = rng.choice([64, 528, 1232])
        datagram = rng.randbytes(rng.randrange(room + 1, 3000))
        parts = fragments.split(datagram, room)
        assert max(map(len, parts)) <= room
        rng.shuffle(parts)
        *early, last = [fragments.join(part, 0) for part in [parts[0], *parts]]
        assert (set(early), last) == ({None}, (datagram, 0))


def test_a_mark_on_one_fragment_marks_the_whole(fragments):
    first, second = fragments.split(bytes(900), 528)
    fragments.join(first, CE)
    assert fragments.join(second, ECT_0) == (bytes(900), CE)


def test_only_the_latest_datagrams_are_waited_for(fragments):
    halves = [fragments.split(bytes(900), 528) for _ in range(MAX_UNFINISHED + 1)]
    for first, _ in halves:
        fragments.join(first, 0)
    assert fragments.join(halves[-1][1], 0)
    assert fragments.join(halves[0][1], 0) is None


def test_fragments_that_disagree_are_refused(fragments):
    fragments.join(encode_fragments(bytes(900), 7, 528)[0], 0)
    with pytest.raises(WireError):
        fragments.join(encode_fragments(bytes(1400), 7, 528)[2], 0)


def test_short_or_impossible_headers_are_refused():
    probe, fragment = encode_probe(1, 2, 0), encode_fragments(b"ab", 1, 12)[1]
    assert (decode_probe(probe), decode_fragment(fragment)) == ((1, 2), (1, 1, 2, b"b"))
    for decode, datagram in (decode_probe, probe), (decode_fragment, fragment):
        for size in range(len(datagram)):
            with pytest.raises(WireError):
                decode(datagram[:size])
    with pytest.raises(WireError):
        decode_fragment(fragment[:-2] + b"\1b")
