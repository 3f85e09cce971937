from prometheus_client.parser import text_string_to_metric_families

from genroutd.daemon.reports.netjson import network_graph
from genroutd.daemon.services.metrics import render

NAME = 'roof"} 1\nforged{a="\\'
STATUS = {
    "ip": "fd::1",
    "name": "",
    "scheme": "lineage",
    "version": "1",
    "converged": True,
    "epoch": 3,
    "neighbours": 1,
    "authenticated": False,
    "counters": {"sent": 7},
}
LINK = {"ip": "fd::2", "name": NAME, "link_address": "fe80::2", "rtt_ms": 250, "loss": None}
NEIGHBOURS = [LINK | {"interface": "a", "cost": 10}, LINK | {"interface": "b", "cost": 40}]


def test_metrics_have_base_units_and_a_name_stays_text():
    families = text_string_to_metric_families(render(STATUS, NEIGHBOURS).decode())
    samples = {sample.name: sample for family in families for sample in family.samples}
    assert samples["genroutd_sent_total"].value == 7
    assert samples["genroutd_neighbour_rtt_seconds"].value == 0.25
    assert samples["genroutd_neighbour_cost"].labels["name"] == NAME
    assert "forged" not in samples


def test_a_counters_help_says_what_it_counts():
    text = render(STATUS | {"counters": {"links_lost": 1}}, []).decode()
    assert "# HELP genroutd_links_lost_total Links that closed\n" in text


def test_netjson_has_each_node_once_and_the_cheapest_of_parallel_links():
    graph = network_graph(STATUS, NEIGHBOURS)
    assert graph["nodes"] == [{"id": "fd::1", "label": "fd::1"}, {"id": "fd::2", "label": NAME}]
    [link] = graph["links"]
    assert (link["source"], link["target"], link["cost"]) == ("fd::1", "fd::2", 10)
