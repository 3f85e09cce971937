import itertools
import random

import pytest

from genroutd.analysis.assignment import assign, prescription, wrong_pairs
from genroutd.analysis.backtracking import check_size
from genroutd.errors import InputError
from genroutd.topology import load


def similarity(a, b):
    return sum(x == y for x, y in zip(a, b, strict=True))


@pytest.mark.parametrize("seed", range(5))
def test_similarities_that_some_addresses_have_are_met_again(seed):
    rng = random.Random(seed)
    hidden = {name: rng.choices(range(8), k=24) for name in "abcdef"}
    wanted = {
        (a, b): similarity(hidden[a], hidden[b]) for a, b in itertools.combinations(hidden, 2)
    }
    found = assign(list(hidden), wanted, 24, 8, seed=seed).addresses
    assert {(a, b): similarity(found[a], found[b]) for a, b in wanted} == wanted
    assert all(len(digits) == 24 and max(digits) < 8 for digits in found.values())


def test_a_grid_gets_addresses_that_give_its_hops():
    graph = load("grid:4x3")
    found = assign(list(graph), prescription(graph, 40, None), 40, 8).addresses
    assert [similarity(found["0"], found[other]) for other in ("1", "5", "11")] == [38, 36, 30]


def test_the_last_similarity_by_hops_stands_for_all_further():
    wanted = prescription(load("line:4"), 10, [5, 1])
    assert [wanted["0", other] for other in "123"] == [5, 1, 1]
    with pytest.raises(InputError, match="from 0 to address_length"):
        prescription(load("line:4"), 10, [11])


def test_what_cannot_be_is_proved():
    triangle = {("a", "b"): 9, ("b", "c"): 9, ("a", "c"): 7}
    assert "at least 8 with each other, not 7" in assign("abc", triangle, 10, 32).impossible
    assert "add up to at least 10" in assign("abc", dict.fromkeys(triangle, 3), 10, 2).impossible


def test_a_search_that_fails_claims_no_proof():
    # In base 2 the three distances of a triangle add up to an even number.
    wanted = dict.fromkeys(itertools.combinations("abc", 2), 9)
    outcome = assign("abc", wanted, 10, 2, steps=500)
    assert (outcome.addresses, outcome.impossible, outcome.pairs_wrong) == (None, None, 1)


def test_verification_finds_a_wrong_pair():
    addresses = {"a": [0, 0], "b": [0, 1], "c": [1, 1]}
    assert wrong_pairs(addresses, {("a", "b"): 1, ("a", "c"): 1}) == [("a", "c")]


def test_three_nodes_never_need_backtracking():
    counts, example = check_size(3, 3)
    assert (counts["need_backtracking"], example) == (0, None)


def test_four_nodes_of_three_digits_can_need_backtracking():
    _, example = check_size(4, 3)
    wanted = {(row["source"], row["target"]): row["similarity"] for row in example["similarities"]}

    def meets(addresses):
        pairs = itertools.combinations(range(len(addresses)), 2)
        return all(similarity(addresses[a], addresses[b]) == wanted[a, b] for a, b in pairs)

    assert meets(example["solution"])
    assert meets(example["dead_end"])
    lasts = itertools.product(range(4), repeat=3)
    assert not any(meets([*example["dead_end"], last]) for last in lasts)
