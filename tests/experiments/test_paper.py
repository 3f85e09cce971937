import itertools
import json
import statistics

import networkx as nx
import pytest

from genroutd.cli.study.paper import print_tables
from genroutd.core.base.settings import Settings
from genroutd.experiments.paper import counter_example
from genroutd.experiments.paper.measure import (
    bare_gene_bytes,
    follow_similarity,
    measure_drift,
    row_settings,
)
from genroutd.experiments.paper.networks import paper_network
from genroutd.experiments.paper.plots import draw_tables
from genroutd.experiments.paper.rerun import rerun
from genroutd.experiments.paper.tables import TABLE_1, TABLE_2
from genroutd.sim.addresses import similarities
from genroutd.sim.build import build_network
from genroutd.topology import load
from genroutd.view.plots import plot_file

SMALL = row_settings(TABLE_1[1], Settings())


@pytest.mark.parametrize("shape", [(10, "wired", 3.2), (20, "wired", 6.2), (10, "sparse", 4.6)])
def test_five_networks_have_the_rows_size_and_mean_width(shape):
    graphs = [paper_network(*shape, seed) for seed in range(5)]
    assert {len(graph) for graph in graphs} == {shape[0]}
    assert statistics.fmean(map(nx.diameter, graphs)) == pytest.approx(shape[2])


def test_bare_genes_take_the_time_that_their_bytes_need():
    # 6 bits of position, 4 of digit and 1 of mask. A gene of one digit dies at its first paste.
    assert bare_gene_bytes(SMALL) == 2
    figures = measure_drift(load("line:2"), SMALL, seed=0)
    assert figures["bare_genes_ms"] == pytest.approx(3 * 2 / 10, abs=0.01)
    assert figures["bare_genes_ms"] < figures["real_genes_ms"] < figures["convergence_ms"]


def test_four_nodes_in_a_line_break_the_delivery_guarantee():
    settings = row_settings(TABLE_2[1], Settings())
    loop = next(filter(None, (counter_example.find_loop(settings, seed) for seed in range(1000))))
    network = build_network(load("line:4"), settings, seed=loop["seed"])
    network.converge()
    target, (end, second, third, _) = loop["target"], "0123" if loop["target"] == "3" else "3210"
    similar = similarities(network)[target]
    assert similar[end] > similar[third]
    assert loop["path"][:3] in ([end, second, end], [second, end, second])
    (journey,) = network.deliver([(end, target)])
    assert journey.delivered and journey.flags, "only the guide chromosome gets it there"


@pytest.mark.parametrize(
    "graph", [nx.path_graph("ab"), nx.path_graph("abc"), nx.cycle_graph("abc")]
)
def test_no_smaller_network_can_break_it(graph):
    for source, target in itertools.permutations(graph, 2):
        # Only the order of the similarities matters, and the target is most like itself.
        for scores in itertools.product(range(2), repeat=len(graph)):
            similar = {target: {**dict(zip(graph, scores, strict=True)), target: 2}}
            assert follow_similarity(graph, similar, source, target)[-1] == target


def test_rows_set_the_papers_figures_beside_ours(tmp_path, capsys, monkeypatch):
    assert (len(TABLE_1), len(TABLE_2)) == (14, 15)
    monkeypatch.setattr(counter_example, "SEEDS", 3)
    result = rerun(Settings(), range(2), jobs=1, tables=(TABLE_1[:1], TABLE_2[:1]))
    (wired,), (ad_hoc,) = result["table1"], result["table2"]
    assert (wired["paper"]["efficiency"], ad_hoc["paper"]["overhead_bytes_s"]) == (1.35, 277)
    for row in (wired, ad_hoc):
        assert (
            row["lineage"]["undelivered"]["max"] == row["drift"]["undelivered_guided"]["max"] == 0
        )
        assert row["drift"]["undelivered"]["mean"] > 0
    print_tables(json.loads(json.dumps(result, allow_nan=False)))
    assert "1.350" in capsys.readouterr().out
    with plot_file(tmp_path / "paper.svg", {}) as figure:
        draw_tables(result, figure)
    assert len(figure.axes) == 6
