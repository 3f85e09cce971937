from random import Random

import pytest

from genroutd.core.addresses.drift import genes
from genroutd.core.addresses.drift.genes import Gene
from genroutd.wire import WireError
from genroutd.wire.control import unpack
from tests.core.addresses.reference import similarity
from tests.sim.networks import network_of


def digits_of(network, name):
    return network.nodes[name].router.status()["address"]["digits"]


def test_only_active_digits_are_pasted():
    address = bytearray(5)
    genes.paste(Gene((4, 0, 2), bytes([7, 8, 9]), 0b101), address)
    assert list(address) == [0, 0, 9, 0, 7]


def test_a_gene_lives_as_long_as_the_coupon_collector_says():
    rng, pastes = Random(1), 0
    for _ in range(2000):
        gene = genes.new_gene(bytearray(50), 4, rng)
        while gene.mask:
            gene, pastes = genes.age(gene, rng), pastes + 1
    assert pastes / 2000 == pytest.approx(4 * (1 + 1 / 2 + 1 / 3 + 1 / 4), rel=0.03)


def test_a_gene_sent_back_is_of_the_receivers_address_and_keeps_its_mask():
    address = bytearray(range(20))
    back = genes.reciprocate(Gene((1, 2, 3), bytes(3), 0b010), address, Random(1))
    assert (list(back.digits), back.mask) == (list(back.positions), 0b010)


@pytest.mark.parametrize(
    "gene",
    [Gene((9,), b"\0", 1), Gene((0,), b"\4", 1), Gene((0,), b"\0", 2), Gene((0, 1), b"\0", 1)],
)
def test_a_gene_that_does_not_fit_the_address_is_refused(gene):
    with pytest.raises(WireError):
        genes.decode_gene(unpack(gene.encode()), address_length=9, base=4)


def test_similarity_falls_with_distance():
    network = network_of("line:6", scheme="drift")
    near, next_but_one, far = (
        similarity(digits_of(network, "0"), digits_of(network, other)) for other in "125"
    )
    assert near > next_but_one > far


def test_with_no_genes_addresses_stay_noise_and_the_guide_delivers():
    network = network_of("line:6", scheme="drift", gene_count=0)
    assert similarity(digits_of(network, "0"), digits_of(network, "1")) < 12
    assert all(j.delivered for j in network.deliver([("0", "5"), ("5", "0"), ("1", "4")]))
    assert network.router_counters()["dead_ends"] > 0


def test_a_failed_link_loses_its_similarity():
    network = network_of("ring:10", scheme="drift")
    assert similarity(digits_of(network, "0"), digits_of(network, "1")) > 40
    network.cut("0", "1")
    network.converge()
    assert similarity(digits_of(network, "0"), digits_of(network, "1")) < 12
    assert similarity(digits_of(network, "4"), digits_of(network, "5")) > 40
