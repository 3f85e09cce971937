import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.address import Address, decode_route, encode_route
from genroutd.core.addresses.distance import FewDistances, ManyDistances
from genroutd.core.addresses.drift.digits import Packing
from genroutd.core.addresses.drift.evaluation import EVALUATIONS, find_evaluation
from genroutd.core.base.settings import HOP, MAX_COST, SettingError
from genroutd.wire.packet import ROUTE_BUDGET
from tests.core.addresses import reference

# Few values and long runs, so that common prefixes often end inside a run.
step = st.tuples(st.sampled_from([0, 1, 127, 128, 129, 4095]), st.sampled_from([HOP, 1, MAX_COST]))
steps = st.lists(st.tuples(step, st.sampled_from([1, 2, 3, 65, 66, 130])), max_size=3).map(
    lambda runs: [one for one, count in runs for _ in range(count)]
)


@st.composite
def families(draw):
    """Addresses of two chromosomes, which branch from common trunks."""
    trunks = [draw(steps), draw(steps)]

    def relative(trunk):
        if draw(st.integers(0, 9)) == 0:
            return None
        return trunk[: draw(st.integers(0, len(trunk)))] + draw(steps)

    return [[relative(trunk) for trunk in trunks] for _ in range(draw(st.integers(2, 4)))]


@pytest.mark.parametrize("kind", [FewDistances, ManyDistances])
@given(families())
def test_distances_agree_with_the_reference(kind, family):
    destination, *addresses = family
    table = kind([tuple(map(reference.packed, address)) for address in addresses])
    distances, ties = table.distances(tuple(map(reference.packed, destination)))
    assert distances == [reference.distance(a, destination) for a in addresses]
    assert ties == [reference.depth_differences(a, destination) for a in addresses]


@given(steps)
def test_a_chromosome_keeps_its_digits_and_depth(path):
    packed = reference.packed(path)
    assert chromosome.is_valid(packed)
    assert chromosome.digits(packed) == [digit for digit, _ in path]
    assert chromosome.depth(packed) == reference.depth(path)


def test_a_run_of_a_thousand_steps_takes_17_bytes():
    assert len(reference.packed([(1, HOP)] * 1000)) == 17


@pytest.mark.parametrize("packed", [b"\x80", b"\x01\xc1", b"\xff", b"\xc1\x80", bytes(1501)])
def test_bytes_outside_the_code_are_no_chromosome(packed):
    assert not chromosome.is_valid(packed)


@given(st.data(), st.integers(2, 256), st.integers(1, 80))
def test_similarity_agrees_with_the_reference(data, base, length):
    digit = st.sampled_from([0, base // 2, base - 1])
    address = st.lists(digit, min_size=length, max_size=length)
    destination, *addresses = data.draw(st.lists(address, min_size=2, max_size=4))
    packing = Packing(length, base)
    words = packing.words([packing.pack(one) for one in addresses])
    scores = packing.similarity(words, packing.words([packing.pack(destination)]))
    assert scores.tolist() == [reference.similarity(one, destination) for one in addresses]
    assert packing.unpack(words).tolist() == addresses


@pytest.mark.parametrize("name", EVALUATIONS)
def test_an_evaluation_scores_each_row_alone_and_the_destination_best(name):
    addresses = np.random.default_rng(1).integers(0, 8, (6, 30), np.uint8)
    scores = EVALUATIONS[name](addresses, addresses[2])
    assert scores.argmax() == 2
    assert scores.tolist() == [EVALUATIONS[name](row[None], addresses[2])[0] for row in addresses]


@pytest.mark.parametrize("name", ["rarity", "containment"])
def test_asymmetric_evaluations(name):
    first, second = np.array([1, 1, 1, 1], np.uint8), np.array([1, 1, 2, 3], np.uint8)
    assert EVALUATIONS[name](first[None], second) != EVALUATIONS[name](second[None], first)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("similarty", "did you mean similarity"),
        ("no_such:f", "no_such"),
        ("numpy:add", "one score"),
    ],
)
def test_a_bad_evaluation_is_named(name, cause):
    with pytest.raises(SettingError, match=cause):
        find_evaluation(name, 10)


def test_a_route_carries_the_best_chromosome_always_and_others_that_fit():
    address = Address(b"", (bytes(200), bytes(50), None, bytes(70), bytes(10)))
    assert decode_route(encode_route(address, [0, 1], 4), 0, 5).chromosomes[:2] == (
        bytes(200),
        None,
    )
    route = encode_route(address, [1, 2, 3, 4], 4)
    assert len(route) <= ROUTE_BUDGET
    assert decode_route(route, 0, 5).chromosomes == (None, bytes(50), None, None, bytes(10))
