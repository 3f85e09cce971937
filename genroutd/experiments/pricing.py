"""Selfish senders who answer to prices, against no pricing and against the optimum."""

import itertools
import math
import random
import statistics
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from genroutd.core.base.settings import HOP, Settings
from genroutd.core.neighbours.rate import FAST
from genroutd.errors import InputError
from genroutd.experiments.spread import mean_of
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.sim.links import LinkSpec
from genroutd.sim.network import Network
from genroutd.sim.traffic import Journey
from genroutd.topology import Map
from genroutd.wire import OUTER_HEADERS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES = ("no pricing", "pricing", "optimum")
LINK = LinkSpec(rate_bps=400_000, queue=20)
SHORT_FLOWS = 3
PACKET_BYTES = 1000
WIRE_BYTES = PACKET_BYTES + OUTER_HEADERS + 60  # With a usual header of the mesh's.
CAPACITY = LINK.rate_bps / 8 / WIRE_BYTES  # Packets a second, as are all rates here.
USABLE = 0.95  # Probes take the rest.
DEMAND = 0.8 * CAPACITY
# A sender's gain is WORTH * log(rate), less its rate times its price for a byte. At the price of
# an idle link, which follows its rate, the sender would just fill it.
WORTH = CAPACITY * HOP * math.sqrt(FAST / LINK.rate_bps)
STEP = 0.2  # Of the way to its best rate that a sender goes each round, on a log scale.
ROUND_S, ROUNDS, MEASURED = 4.0, 36, 16
EQUILIBRIUM = 0.1  # No sender's mean rate is further than this from its best at its mean price.


@dataclass
class _Sender:
    source: str
    target: str
    rate: float
    journeys: list[Journey] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    prices: list[float] = field(default_factory=list)
    paid: int = 0
    billed_packets: int = 0


def run(study: Study) -> dict[str, Any]:
    graph, seeds = study.graph("line:4"), study.seeds_or(3)
    runs = study.map(play, [(graph, study.settings, c, s) for s in seeds for c in CASES])
    keys = ("throughput_kbps", "delay_ms", "loss", "fair_rate_kbps")
    rows = [
        {"case": case, **{key: mean_of(runs[at :: len(CASES)], key) for key in keys}}
        for at, case in enumerate(CASES)
    ]
    priced = runs[1 :: len(CASES)]
    return {
        "rows": rows,
        "seeds": len(seeds),
        "equilibria": sum(run["best_response_gap"] <= EQUILIBRIUM for run in priced),
        "best_response_gap": max(run["best_response_gap"] for run in priced),
        "rate_swing": mean_of(priced, "rate_swing"),
        "earned_less_paid": sum(abs(run["earned_less_paid"]) for run in priced),
        "rates_kbps": priced[0]["rates_kbps"],
        "optimum_kbps": [rates[0] for rates in runs[2]["rates_kbps"]],
    }


def play(graph: Map, settings: Settings, case: str, seed: int) -> dict[str, Any]:
    rng = random.Random(f"senders {seed}")
    settings = settings.updated({"pricing": case == "pricing", "settle_interval": ROUND_S / 8})
    graph, pairs = _with_senders(graph, rng)
    network = build_network(graph, settings, seed=seed, link=LINK)
    network.converge()
    paths = [journey.path for journey in network.deliver(pairs)]
    rates = fair_rates(paths) if case == "optimum" else [DEMAND] * len(pairs)
    senders = [_Sender(*pair, rate) for pair, rate in zip(pairs, rates, strict=True)]
    for sender in senders:
        _send(network, sender, rng)
    for _ in range(ROUNDS if case == "pricing" else MEASURED + 2):
        network.run_for(ROUND_S)
        for sender in senders:
            sender.rates.append(sender.rate)
            if case == "pricing":
                _answer_price(network, sender)
    began = network.now - MEASURED * ROUND_S
    for sender in senders:
        sender.rate = 0
    network.run_for(2 * ROUND_S)
    result = _measure([[j for j in one.journeys if j.sent_at >= began] for one in senders])
    result["rates_kbps"] = [[_kbps(rate) for rate in sender.rates] for sender in senders]
    return result | (_judge(network, senders) if case == "pricing" else {})


def fair_rates(paths: list[list[str]]) -> list[float]:
    """Return the rates that maximise the sum of their logs, by adjusting a price on each link."""
    crossed = [Counter(itertools.pairwise(path)) for path in paths]
    uses = np.array([[path[link] for path in crossed] for link in sum(crossed, Counter())])
    prices, rates = np.ones(len(uses)), np.zeros(len(paths))
    for _ in range(2000):
        rates = np.minimum(CAPACITY / (prices @ uses + 1e-12), DEMAND)
        prices *= (uses @ rates / (USABLE * CAPACITY)) ** 0.5
    return [float(rate) for rate in rates]


def _with_senders(graph: Map, rng: random.Random) -> tuple[Map, list[tuple[str, str]]]:
    """Lay one flow along a long path, and a short one on each part of it.

    Each sender gets a node of its own beside the path, so that it pays for every shared link.
    """
    start = rng.choice([name for name in graph if graph[name]] or [""])
    for _ in range(2):
        ways = nx.single_source_shortest_path(graph, start) if start else {}
        path = max(ways.values(), key=len, default=[])
        start = path[-1] if path else ""
    if len(path) <= SHORT_FLOWS:
        raise InputError(f"the experiment needs a map with a path of {SHORT_FLOWS} links")
    stops = [path[part * (len(path) - 1) // SHORT_FLOWS] for part in range(SHORT_FLOWS + 1)]
    graph, pairs = graph.copy(), []
    for _, _, attributes in graph.edges(data=True):
        attributes.pop("rate", None)  # The optimum is for links of one rate.
    for number, (first, last) in enumerate([(path[0], path[-1]), *itertools.pairwise(stops)]):
        graph.add_edge(f"selfish sender {number}", first)
        pairs.append((f"selfish sender {number}", last))
    return graph, pairs


def _send(network: Network, sender: _Sender, rng: random.Random) -> None:
    if sender.rate:
        sender.journeys.append(network.send(sender.source, sender.target, PACKET_BYTES))
        pause = rng.uniform(0.5, 1.5) / sender.rate
        network.at(network.now + pause, lambda: _send(network, sender, rng))


def _answer_price(network: Network, sender: _Sender) -> None:
    """A sender knows only its own ledger."""
    with network.acting(sender.source) as (router, _):
        paid = router.pricing.totals.paid
    sent = (len(sender.journeys) - sender.billed_packets) * (WIRE_BYTES - OUTER_HEADERS)
    price = max((paid - sender.paid) / max(sent, 1), 1)
    sender.paid, sender.billed_packets = paid, len(sender.journeys)
    sender.prices.append(price)
    sender.rate *= (_best_rate(price) / sender.rate) ** STEP


def _best_rate(price: float) -> float:
    return min(WORTH / price, DEMAND)


def _measure(sent: list[list[Journey]]) -> dict[str, Any]:
    delays = [[j.delay_s for j in journeys if j.delay_s is not None] for journeys in sent]
    rates = [_kbps(len(some) / MEASURED / ROUND_S) for some in delays]
    return {
        "throughput_kbps": sum(rates),
        "delay_ms": 1000 * statistics.fmean(itertools.chain(*delays)),
        "loss": 1 - sum(map(len, delays)) / sum(map(len, sent)),
        "fair_rate_kbps": math.prod(rates) ** (1 / len(rates)),
    }


def _judge(network: Network, senders: list[_Sender]) -> dict[str, float]:
    gaps, swings = [], []
    for sender in senders:
        rates, prices = sender.rates[-MEASURED:], sender.prices[-MEASURED:]
        mean = statistics.fmean(rates)
        gaps.append(abs(mean / _best_rate(statistics.fmean(prices)) - 1))
        swings.append(statistics.pstdev(rates) / mean)
    ledgers = [n.router.pricing.totals for n in network.nodes.values() if n.router]
    return {
        "best_response_gap": max(gaps),
        "rate_swing": max(swings),
        "earned_less_paid": sum(ledger.earned - ledger.paid for ledger in ledgers),
    }


def _kbps(rate: float) -> float:
    return round(rate * PACKET_BYTES * 8 / 1000, 3)


def draw(result: dict[str, Any], figure: "Figure") -> None:
    course, throughput, delay = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    for rates, best in zip(result["rates_kbps"], result["optimum_kbps"], strict=True):
        (line,) = course.plot([ROUND_S * number for number in range(len(rates))], rates)
        course.axhline(best, color=line.get_color(), linestyle=":")
    course.set(xlabel="seconds", ylabel="each sender's kbit/s (dotted: optimum)", ylim=(0, None))
    for axes, key, label in (
        (throughput, "throughput_kbps", "kbit/s delivered"),
        (delay, "delay_ms", "mean delay, ms"),
    ):
        axes.bar(CASES, [row[key] for row in result["rows"]])
        axes.set_ylabel(label)
        axes.tick_params(axis="x", rotation=30)
