import asyncio
import contextlib
from types import SimpleNamespace

from prometheus_client.parser import text_string_to_metric_families

from genroutd.daemon.reports.netjson import network_graph
from genroutd.daemon.services import metrics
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
LINK |= {"rate_bps": 8e6, "rate_source": "shaper"}
NEIGHBOURS = [LINK | {"interface": "a", "cost": 10}, LINK | {"interface": "b", "cost": 40}]


def test_metrics_have_base_units_and_a_name_stays_text():
    families = text_string_to_metric_families(render(STATUS, NEIGHBOURS).decode())
    samples = {sample.name: sample for family in families for sample in family.samples}
    assert samples["genroutd_sent_total"].value == 7
    assert samples["genroutd_neighbour_rtt_seconds"].value == 0.25
    assert samples["genroutd_neighbour_cost"].labels["name"] == NAME
    assert "forged" not in samples
    assert samples["genroutd_neighbour_rate_bytes_per_second"].value == 1e6
    assert samples["genroutd_neighbour_rate_info"].labels["source"] == "shaper"


def test_a_counters_help_says_what_it_counts():
    text = render(STATUS | {"counters": {"links_lost": 1}}, []).decode()
    assert "# HELP genroutd_links_lost_total Links that closed\n" in text


def test_netjson_has_each_node_once_and_the_cheapest_of_parallel_links():
    graph = network_graph(STATUS, NEIGHBOURS)
    assert graph["nodes"] == [{"id": "fd::1", "label": "fd::1"}, {"id": "fd::2", "label": NAME}]
    [link] = graph["links"]
    assert (link["source"], link["target"], link["cost"]) == ("fd::1", "fd::2", 10)


async def test_the_metrics_server_limits_its_clients_and_their_requests(unused_tcp_port):
    config = SimpleNamespace(metrics_address="127.0.0.1", metrics_port=unused_tcp_port)
    router = SimpleNamespace(neighbours=lambda: NEIGHBOURS)
    daemon = SimpleNamespace(config=config, router=router, status=lambda: STATUS)
    daemon.spawn = asyncio.create_task
    service = metrics.Metrics(daemon)
    service.start()
    service.stop()  # The port is free at once, though the server had yet to start.
    service.start()

    async def answer(request, connection=None):
        reader, writer = connection or await asyncio.open_connection("127.0.0.1", unused_tcp_port)
        with contextlib.closing(writer), contextlib.suppress(ConnectionResetError):
            writer.write(request)
            return await reader.read()

    get = b"GET /metrics HTTP/1.1\r\n\r\n"
    assert not await answer(get[:-2] + b"x" * metrics.MAX_REQUEST + b"\r\n\r\n")
    most = range(metrics.MAX_CONNECTIONS)
    idle = [await asyncio.open_connection("127.0.0.1", unused_tcp_port) for _ in most]
    assert not await answer(get)
    for connection in idle:
        assert b"genroutd_sent_total 7" in await answer(get, connection)
    assert b"404" in await answer(b"GET / HTTP/1.1\r\n\r\n")
    service.stop()
