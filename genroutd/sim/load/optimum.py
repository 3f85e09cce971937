"""The most that any routing could deliver: a linear programme for the multi-commodity flow."""

import importlib.util
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from math import inf

import networkx as nx
import numpy as np

from genroutd.sim.load.connections import PAYLOAD
from genroutd.sim.load.plain import graph_of
from genroutd.sim.network import Network
from genroutd.topology.demands import Demand

MAX_VARIABLES = 1_000_000  # One for each target and each direction of each link.
LONGEST_SOLVING_S = 120.0
_UNIT = 1e6  # The solver's tolerances suit numbers near 1.

Terms = Iterable[tuple[Hashable, float]]


def most_throughput(network: Network, demands: Sequence[Demand], packet_bytes: int) -> float | None:
    """Return bit/s of payload, or None if there is no limit or the programme is too large.

    What a link loses takes its room, and does not arrive.
    """
    links = [node.links[b] for a, node in network.nodes.items() for b in network.neighbours(a)]
    targets = dict.fromkeys(demand.target for demand in demands)
    if len(links) * len(targets) > MAX_VARIABLES or not importlib.util.find_spec("highspy"):
        return None
    sharing = _sharing(network)
    programme = _Programme()
    for demand in demands:
        programme.add(
            0, (demand.rate_bps or inf) / _UNIT, [(("flow", demand.target, demand.source), 1)]
        )
    for target in targets:
        for link in links:
            a, b, kept = link.sender.name, link.receiver.name, 1 - link.spec.loss
            if a != target:
                time = _UNIT * packet_bytes / PAYLOAD / link.spec.rate_bps
                media = sharing[a] if network.radio else [(a, b)]
                terms: list[tuple[Hashable, float]] = [(("flow", target, a), -1)]
                terms += [(("flow", target, b), kept)] * (b != target)
                terms += [(("time", medium), time) for medium in media if time]
                programme.add(kept * (b == target), inf, terms)
    most = programme.maximise()
    return None if most is None else most * _UNIT


def _sharing(network: Network) -> dict[str, list[Hashable]]:
    """Return for each radio the groups, of which only one member can send at a time."""
    if not network.air:
        return {name: [name] for name in network.nodes}
    groups: dict[str, list[Hashable]] = defaultdict(list)
    for clique in nx.find_cliques(graph_of(network)):
        for name in clique:
            groups[name].append(frozenset(clique))
    return groups


class _Programme:
    """Its rows are named ("flow", ...), which must balance, or ("time", ...), at most 1."""

    def __init__(self) -> None:
        self._rows: dict[Hashable, int] = {}
        self._gains: list[float] = []
        self._limits: list[float] = []
        self._starts: list[int] = []
        self._places: list[int] = []
        self._values: list[float] = []

    def add(self, gain: float, limit: float, terms: Terms) -> None:
        self._gains.append(gain)
        self._limits.append(limit)
        self._starts.append(len(self._places))
        for row, value in terms:
            self._places.append(self._rows.setdefault(row, len(self._rows)))
            self._values.append(value)

    def maximise(self) -> float | None:
        import highspy

        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("time_limit", LONGEST_SOLVING_S)
        upper = np.array([isinstance(row, tuple) and row[0] == "time" for row in self._rows], float)
        none = np.array([], np.int32)
        solver.addRows(len(upper), np.zeros(len(upper)), upper, 0, none, none, np.array([]))
        solver.addCols(
            len(self._gains),
            -np.array(self._gains, float),
            np.zeros(len(self._gains)),
            np.array(self._limits, float),
            len(self._places),
            np.array(self._starts, np.int32),
            np.array(self._places, np.int32),
            np.array(self._values, float),
        )
        solver.run()
        solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return abs(float(solver.getObjectiveValue())) if solved else None
