"""Put a load on a converged network, and compare what its routers deliver with other routing."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from statistics import geometric_mean
from typing import Any

import networkx as nx

from genroutd.errors import InputError
from genroutd.sim.load.connections import PAYLOAD, Connection, Count, Senders, Sent
from genroutd.sim.load.optimum import most_throughput
from genroutd.sim.load.plain import PlainRouting
from genroutd.sim.network import Network, Observer
from genroutd.sim.node import Node
from genroutd.sim.report import DIGITS, ratio
from genroutd.sim.traffic import udp_packet
from genroutd.topology.demands import Demand

DEFAULT_SECONDS, MAX_SECONDS = 20.0, 86_400.0
START_S = 10.0  # Is not measured.
MAX_PACKETS = 20_000_000
_TAG = struct.Struct("!4sIId")
_MARK = b"\xf5lod"


@dataclass(frozen=True)
class Traffic:
    demands: Sequence[Demand]
    seconds: float = DEFAULT_SECONDS  # That are measured, after the start.


def check_load(network: Network, traffic: Traffic) -> None:
    if not 0 < traffic.seconds <= MAX_SECONDS:
        raise InputError(
            f"traffic must last from 0 to {MAX_SECONDS:,.0f} s, not {traffic.seconds:g}"
        )
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(network.nodes)
    for a, node in network.nodes.items():
        graph.add_edges_from((a, b) for b, link in node.links.items() if link.spec.rate_bps == inf)
    rates = [w.spec.rate_bps for node in network.nodes.values() for w in node.links.values()]
    offered = sum(demand.rate_bps or 0 for demand in traffic.demands)
    for demand in traffic.demands:
        if demand.rate_bps is None:
            if nx.has_path(graph, demand.source, demand.target):
                ends = f"from {demand.source!r} to {demand.target!r}"
                raise InputError(f"the elastic flow {ends} meets no limit; give links a --rate")
            offered += min((rate for rate in rates if rate < inf), default=0)
    packets = offered / (8 * PAYLOAD) * (START_S + traffic.seconds)
    if packets > MAX_PACKETS:
        advice = "scale its rates and the links' down together"
        raise InputError(f"the traffic has {packets:,.0f} packets, past {MAX_PACKETS:,}; {advice}")


def measure_load(network: Network, traffic: Traffic) -> dict[str, Any]:
    """Return the figures that docs/api.md lists under `traffic`."""
    ours = _OnRouters(network, traffic)
    counts = {"": ours.run()}
    # So that routing is compared, and not headers, the others' packets are as large as ours.
    size = ours.packet_bytes
    for name, ecmp in ("_shortest", False), ("_ecmp", True):
        counts[name] = _on_plain(network, traffic, size, ecmp)
    figures: dict[str, Any] = {"seconds": traffic.seconds}
    for name, its in counts.items():
        figures |= {key + name: value for key, value in _figures(traffic, its).items()}
    fixed = [demand for demand in traffic.demands if demand.rate_bps]
    offered = sum(demand.rate_bps or 0 for demand in fixed)
    most = most_of_fixed = most_throughput(network, traffic.demands, size)
    if 0 < len(fixed) < len(traffic.demands):
        most_of_fixed = most_throughput(network, fixed, size)
    return figures | {
        "offered_bps": offered or None,
        "delivered_optimum": None if most_of_fixed is None else ratio(most_of_fixed, offered),
        "throughput_bps_optimum": None if most is None else round(most),
        "packet_bytes": size,
        **ours.overhead,
        "flows": [
            {"source": demand.source, "target": demand.target}
            | _figures(Traffic([demand], traffic.seconds), [count])
            for demand, count in zip(traffic.demands, counts[""], strict=True)
        ],
        "links": ours.links,
    }


def _figures(traffic: Traffic, counts: Sequence[Count]) -> dict[str, Any]:
    fixed = [c for demand, c in zip(traffic.demands, counts, strict=True) if demand.rate_bps]
    delivered = sum(count.delivered for count in counts)
    rates = [8 * PAYLOAD * count.delivered / traffic.seconds for count in counts]
    return {
        "delivered": ratio(sum(c.delivered for c in fixed), sum(c.sent for c in fixed)),
        "throughput_bps": round(sum(rates)),
        "flow_bps": round(geometric_mean(rates)) if all(rates) else 0,
        "delay_ms": ratio(1000 * sum(count.delay_s for count in counts), delivered),
        "reordered": ratio(sum(count.reordered for count in counts), delivered),
    }


def _on_plain(network: Network, traffic: Traffic, size: int, ecmp: bool) -> list[Count]:
    routing, end = PlainRouting(network, size, ecmp=ecmp), START_S + traffic.seconds
    senders = Senders(routing, traffic.demands, network.seed, (START_S, end), routing.send)
    routing.arrived = senders.arrived
    routing.run_until(end)
    routing.run_until(end + senders.landing_s)
    return senders.counts


class _OnRouters(Observer):
    def __init__(self, network: Network, traffic: Traffic) -> None:
        self._network, self._seconds = network, traffic.seconds
        start = network.now + START_S
        measured = start, start + traffic.seconds
        self._senders = Senders(network, traffic.demands, network.seed, measured, self._send)
        self.packet_bytes = PAYLOAD
        self.overhead: dict[str, Any] = {}
        self.links: list[dict[str, Any]] = []

    def run(self) -> list[Count]:
        network = self._network
        network.observers.append(self)
        network.report_busy_radios(lambda: self._senders.running)
        network.run_for(START_S)
        links = [link for node in network.nodes.values() for link in node.links.values()]
        sent, before = [link.sent for link in links], network.counters + network.router_counters()
        network.run_for(self._seconds)
        counted = network.counters + network.router_counters() - before
        if counted["data_datagrams"]:
            self.packet_bytes = round(counted["data_bytes"] / counted["data_datagrams"])
        self.overhead = {
            "control_share": ratio(counted["control_bytes"], counted["data_bytes"]),
            "readdressed": counted["readdressed"],
            "lanes_moved": counted["lanes_moved"],
        }
        for link, earlier in zip(links, sent, strict=True):
            bps = min(8 * (link.sent - earlier) / self._seconds, link.spec.rate_bps)  # Or queued.
            use = round(bps / link.spec.rate_bps, DIGITS) if link.spec.rate_bps < inf else None
            ends = {"source": link.sender.name, "target": link.receiver.name}
            self.links.append(ends | {"load_bps": round(bps), "use": use})
        network.run_for(self._senders.landing_s)
        self._senders.running = False
        network.observers.remove(self)
        return self._senders.counts

    def _send(self, connection: Connection, sent: Sent) -> None:
        network, demand = self._network, connection.demand
        ends = network.nodes[demand.source].ip, network.nodes[demand.target].ip
        payload = _TAG.pack(_MARK, *sent).ljust(PAYLOAD, b"\0")
        network.send_packet(demand.source, udp_packet(*ends, payload, connection.port))

    def delivered(self, node: Node, packet: bytes) -> None:
        if packet[-PAYLOAD:].startswith(_MARK):
            sent = Sent(*_TAG.unpack_from(packet, len(packet) - PAYLOAD)[1:])
            # An ICMP error brings the packet back to its source.
            if node.name == self._senders.connections[sent.connection].demand.target:
                self._senders.arrived(sent)
