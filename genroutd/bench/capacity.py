"""How much of a mesh's room TCP gets, on shaped links where control traffic goes first."""

import contextlib
import random
import statistics

import networkx as nx

from genroutd.bench.probes import all_pairs, ready
from genroutd.bench.transfers import goodputs, transferring
from genroutd.bench.trial import Trial
from genroutd.topology import Map, load

MBIT = 1e6
CONNECTIONS, TRANSFERS = 16, 8
LEAST_MBIT, MOST_MBIT = 3, 60
ONE_AFTER_S, MANY_AFTER_S, WINDOW_S = 4, 8, 4

# Each has paths from "s" to "t", as the nodes along them and their Mbit/s.
Paths = dict[str, float]
TRIANGLE: Paths = {"st": 1, "sat": 50}
SHAPES: dict[str, Paths] = {
    "diamond": {"sat": 20, "sbt": 20},
    "fork": {"sf": 100, "fat": 10, "fbt": 30},
    "detour": {"st": 20, "sabt": 20},
}


def map_of(paths: Paths) -> Map:
    graph: Map = nx.Graph()
    for nodes, mbit in paths.items():
        nx.add_path(graph, nodes, rate=mbit * MBIT)
    return graph


async def widest(trial: Trial) -> None:
    alone = await _goodput(trial, {"sat": TRIANGLE["sat"]}, 1, 1)
    for figure, hidden in ("widest_share", False), ("widest_hidden_share", True):
        trial.note(figure, await _goodput(trial, TRIANGLE, 1, ONE_AFTER_S, hidden) / alone)


async def spread(trial: Trial) -> None:
    """Headers take a part of any link, so the cut counts for what one path gives of its rate."""
    payload = await _goodput(trial, {"sat": 40}, CONNECTIONS, 2) / (40 * MBIT)
    for name, paths in SHAPES.items():
        cut = nx.minimum_cut_value(map_of(paths), "s", "t", capacity="rate")
        goodput = await _goodput(trial, paths, CONNECTIONS, MANY_AFTER_S)
        trial.note(f"{name}_share", goodput / (payload * cut))


async def mixed_grid(trial: Trial) -> None:
    graph, rng = load(trial.pick("grid:5x5", "grid:3x2")), random.Random(trial.repeat)
    for _, _, link in graph.edges(data=True):
        link["rate"] = round(MBIT * LEAST_MBIT * (MOST_MBIT / LEAST_MBIT) ** rng.random())
    pairs = rng.sample(all_pairs(graph), TRANSFERS)
    async with (
        await trial.up(graph, control_first=True) as lab,
        contextlib.AsyncExitStack() as all_,
    ):
        await ready(lab)
        transfers = [await all_.enter_async_context(transferring(lab, *pair)) for pair in pairs]
        rates = await goodputs(transfers, trial.pick(MANY_AFTER_S, 1), trial.pick(2 * WINDOW_S, 1))
    trial.note(
        "mixed_grid_mbit_per_s", statistics.geometric_mean(rates) / MBIT if all(rates) else 0
    )


async def _goodput(
    trial: Trial, paths: Paths, connections: int, after_s: float, hidden: bool = False
) -> float:
    async with await trial.up(map_of(paths), control_first=True, hidden_rates=hidden) as lab:
        await lab.converged()
        async with transferring(lab, "s", "t", connections) as transfer:
            (bps,) = await goodputs([transfer], trial.pick(after_s, 0.5), trial.pick(WINDOW_S, 0.5))
    return bps
