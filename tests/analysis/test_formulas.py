import networkx as nx
import pytest

from genroutd.analysis import estimate, exchange, flow
from genroutd.core.addresses.drift.digits import Packing
from genroutd.core.base.settings import Settings
from genroutd.topology import load
from genroutd.wire.packet import ROUTE_BUDGET


def test_lifetime_formulas():
    assert [exchange.exact_lifetime(length) for length in (1, 2, 3)] == pytest.approx([1, 3, 5.5])
    assert [exchange.paper_lifetime(length) for length in (1, 2, 3)] == pytest.approx(
        [1, 3, 5.7095], abs=1e-4
    )


def test_the_summed_recurrence_is_the_papers():
    settings = Settings(address_length=50, base=16, gene_length=8)
    similarity, kept = 50 / 16, 1 - 1 / 50
    for _ in range(3):
        similarity = sum(kept**i for i in range(8 - 1)) + similarity * kept ** (8 - 1)
    assert exchange.paper_similarity(settings, 3) == pytest.approx(similarity)


def test_real_genes_agree_with_the_exact_means():
    tables = exchange.similarity_tables(Settings(address_length=200, gene_length=4), 100, seed=0)
    for row in exchange.lifetime_table(6, 100, seed=0) + tables["exchanges"] + tables["lives"]:
        assert abs(row["measured"] - row["exact"]) <= 4 * row["standard_error"]


def test_flow_counts_disjoint_paths_only():
    assert flow.flow_weight(load("ring:5"), "0", "2") == 2**-2 + 2**-3
    through_one_link = nx.Graph(map(tuple, ["ab", "bc", "bd", "ce", "de"]))
    assert flow.flow_weight(through_one_link, "a", "e") == 2**-3


def test_kappa_is_fitted_above_chance():
    samples = [flow.Sample(hops, 2.0**-hops, 3 + 80 * 2.0**-hops) for hops in (1, 2, 3)]
    result = flow.compare(samples, chance=3, degree=2)
    assert (result["kappa"], result["correlation"]) == (1 / 80, 1)
    assert [row["paper"] for row in result["rows"]] == [43, 23, 13]


def test_wider_maps_and_shorter_genes_need_more_genes():
    near, far = (estimate.gene_count(Settings(), width) for width in (3, 20))
    assert near < far < estimate.gene_count(Settings(gene_length=2), 20)


@pytest.mark.parametrize("base", [2, 16, 32, 100, 256])
def test_the_longest_address_fits_a_packet(base):
    assert ROUTE_BUDGET - 32 < Packing(estimate.longest_address(base), base).size < ROUTE_BUDGET
