"""How much longer batteries last when their levels steer the traffic."""

import random
import statistics
from typing import TYPE_CHECKING, Any

import networkx as nx

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.sim.energy import Batteries, Radio
from genroutd.sim.network import Network
from genroutd.topology import Map
from genroutd.view.plots import PALETTE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOPOLOGY = "geometric:30:8"
FLOWS = 3
PACKET_GAP_S = 2.0
PACKET_BYTES = 1280
RADIO = Radio(burst=100, idle_w=0.002)
CAPACITY_J = 100.0
LONGEST_S = 5000.0
LEAST_HELLO_INTERVAL = 10.0  # As a mesh on batteries would set it.


def run(study: Study) -> dict[str, Any]:
    seeds = study.seeds_or(20)
    graphs = [study.graph(TOPOLOGY, seed) for seed in seeds]
    hello_interval = max(study.settings.hello_interval, LEAST_HELLO_INTERVAL)
    settings = study.settings.updated({"hello_interval": hello_interval})
    calls = [(graphs[s], settings, s, aware) for s in seeds for aware in (False, True)]
    runs = study.map(live, calls)
    result: dict[str, Any] = {"rows": [], "seeds": len(seeds), "runs": runs}
    for aware in (False, True):
        keys = ("first_death_s", "partition_s", "delivered", "hops", "control_energy")
        means = {key: statistics.fmean(run[key] for run in runs[aware::2]) for key in keys}
        result["rows"].append({"battery_levels": "used" if aware else "ignored", **means})
    for key in ("first_death", "partition"):
        ignored, used = (row[f"{key}_s"] for row in result["rows"])
        pairs = zip(runs[::2], runs[1::2], strict=True)
        gains = [b[f"{key}_s"] / a[f"{key}_s"] for a, b in pairs]
        result[f"{key}_gain"] = used / ignored
        result[f"{key}_gain_least"], result[f"{key}_gain_most"] = min(gains), max(gains)
    return result


def live(graph: Map, settings: Settings, seed: int, aware: bool) -> dict[str, float]:
    """Run steady flows between nodes on mains power, until some flow's ends are parted."""
    flows = _flows(graph, random.Random(f"flows {seed}"))
    ends = {name for flow in flows for name in flow}
    network = build_network(graph, settings, seed=seed, radio=True)
    network.converge()
    capacities = {name: CAPACITY_J for name in graph if name not in ends}
    batteries, began = Batteries(network, capacities, RADIO, reported=aware), network.now
    journeys = []
    while not _parted(network, flows) and network.now < began + LONGEST_S:
        journeys += [network.send(*flow, PACKET_BYTES) for flow in flows]
        network.run_for(PACKET_GAP_S)
    delivered = [journey for journey in journeys if journey.delivered]
    ended = batteries.deaths[-1][0] if _parted(network, flows) else LONGEST_S
    return {
        "first_death_s": batteries.deaths[0][0] if batteries.deaths else LONGEST_S,
        "partition_s": ended,
        "delivered": len(delivered) / len(journeys),
        "hops": sum(len(journey.path) - 1 for journey in delivered) / max(len(delivered), 1),
        "control_energy": batteries.control_j / sum(batteries.used_j.values()),
    }


def _flows(graph: Map, rng: random.Random) -> list[tuple[str, str]]:
    largest = max(nx.connected_components(graph), key=len)
    names = sorted(largest)
    for _ in range(1000 if len(names) > 2 * FLOWS else 0):
        ends = rng.sample(names, 2 * FLOWS)
        flows = list(zip(ends[::2], ends[1::2], strict=True))
        mains = graph.subgraph(ends)
        if not any(nx.has_path(mains, *flow) for flow in flows):
            return flows
    raise InputError(f"the experiment needs a map with room for {FLOWS} flows that are forwarded")


def _parted(network: Network, flows: list[tuple[str, str]]) -> bool:
    if all(node.router for node in network.nodes.values()):
        return False
    parts = network.components()
    return not all(any(a in part and b in part for part in parts) for a, b in flows)


def draw(result: dict[str, Any], figure: "Figure") -> None:
    titles = {"first_death_s": "the first death", "partition_s": "partition"}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        ignored, used = ([run[key] for run in result["runs"][at::2]] for at in (0, 1))
        axes.scatter(ignored, used, color=PALETTE[0], s=14, label="one seed")
        axes.axline((0, 0), slope=1, color="grey", label="no gain")
        axes.axline((0, 0), slope=1.5, color="grey", linestyle=":", label="1.5 times")
        axes.set(title=f"Seconds to {title}", xlabel="levels ignored", ylabel="levels used")
    axes.legend()
