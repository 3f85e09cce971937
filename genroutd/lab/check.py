"""Sending real packets between pairs of nodes, and judging the ways that they took."""

import asyncio
import dataclasses
import functools
import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx

from genroutd.errors import GenroutdError
from genroutd.lab.testbed import Lab
from genroutd.lab.traffic.pairs import choose_pairs
from genroutd.lab.traffic.ping import HOP_LIMIT, Pinger
from genroutd.lab.waiting import Progress, map_bounded, no_progress
from genroutd.topology.best_paths import BestPaths, is_usable

AT_ONCE = 16
PING_TIMEOUT_S = 3
MAX_FAILURES_LISTED = 100
# A lost packet is known only after seconds. On a lossy map it gives up its turn before that.
LOSSY_TURN_S = 0.3
LOSSY_MAX_WAITING = 192
PASS_SHARE = 0.9  # Of what the best paths deliver between usable pairs.
PASS_DEVIATIONS = 3  # Allowed besides, for bad luck.


class Outcome(NamedTuple):
    """What became of one packet. What the method cannot see is None."""

    source: str
    target: str
    error: str | None = None
    hops: int | None = None
    greedy: bool | None = None
    looped: bool | None = None


@dataclass(frozen=True)
class Report:
    """`delivered` and `delivered_greedy` are shares of `pairs`. `stretch` is a mean, in hops.

    The `best_` figures are what the best paths would deliver of the same packets. The `usable_`
    shares are of `usable_pairs`, and None if there is no such pair. `usable_needed` is the least
    that passes where even the best paths lose packets.
    """

    method: str
    pairs: int
    delivered: float
    delivered_greedy: float | None
    stretch: float | None
    stretch_max: float | None
    loops: int | None
    failures: list[dict[str, str]]
    best_delivered: float
    usable_pairs: int
    usable_delivered: float | None
    usable_best_delivered: float | None
    usable_needed: float | None
    weakly_linked: list[str] = dataclasses.field(default_factory=list)

    @property
    def lossy(self) -> bool:
        return self.best_delivered < 1

    @property
    def passed(self) -> bool:
        if self.lossy:
            return not self.loops and (self.usable_delivered or 0) >= (self.usable_needed or 0)
        return not self.failures and not self.loops


async def check(
    lab: Lab,
    pairs: int | None = None,
    *,
    by_ping: bool = False,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Report:
    """Send a packet between each connected pair of running nodes, or `pairs` of them."""
    graph = lab.graph()
    if not graph:
        raise GenroutdError(f"no router is running in testbed {lab.name}")
    chosen = choose_pairs(graph, pairs, seed)
    by_ping = by_ping or lab.router is not None
    names = {lab.ip(name): name for name in graph}
    done = itertools.count(1)
    lossy = any(link["lossy"] for *_, link in graph.edges(data=True))
    turns = asyncio.Semaphore(AT_ONCE)

    with Pinger(lab) as pinger:

        async def send(pair: tuple[str, str]) -> Outcome:
            await turns.acquire()
            turn = asyncio.get_running_loop().create_future()
            turn.add_done_callback(lambda _: turns.release())
            timer = asyncio.get_running_loop().call_later(LOSSY_TURN_S, turn.cancel)
            try:
                outcome = await (_ping(pinger, *pair) if by_ping else _trace(lab, names, *pair))
            finally:
                timer.cancel()
                turn.cancel()
            progress("sending packets", next(done), len(chosen))
            return outcome

        outcomes = await map_bounded(send, chosen, LOSSY_MAX_WAITING if lossy else AT_ONCE)
    report = summarise(graph, outcomes, "ping" if by_ping else "trace")
    return dataclasses.replace(report, weakly_linked=lab.weakly_linked())


async def _ping(pinger: Pinger, source: str, target: str) -> Outcome:
    echo = await pinger.ping(source, target, PING_TIMEOUT_S)
    if echo is None:
        return Outcome(source, target, error="no reply")
    return Outcome(source, target, hops=HOP_LIMIT - echo.hop_limit + 1)


async def _trace(lab: Lab, names: dict[str, str], source: str, target: str) -> Outcome:
    try:
        path = (await lab.ask(source, "trace", ip=lab.ip(target)))["path"]
    except GenroutdError as error:
        return Outcome(source, target, error=str(error))
    if names.get(path[-1]["ip"]) != target:
        return Outcome(source, target, error=f"ended at {path[-1]['ip']}")
    # At a dead end a packet may go back through a node, but by another kind of step.
    steps = [(hop["ip"], "greedy" if hop["step"] == "source" else hop["step"]) for hop in path]
    greedy = all(step == "greedy" for _, step in steps)
    return Outcome(source, target, None, len(path) - 1, greedy, len(set(steps)) < len(steps))


def summarise(graph: "nx.Graph[str]", outcomes: Sequence[Outcome], method: str) -> Report:
    distances = functools.cache(lambda source: nx.single_source_shortest_path_length(graph, source))
    arrived = [outcome for outcome in outcomes if outcome.error is None]
    stretches = [o.hops / distances(o.source)[o.target] for o in arrived if o.hops]
    if method == "ping" and min(stretches, default=1) < 1:
        stretches = []  # The router is an overlay, whose hops leave the hop limit alone.
    failed = (outcome for outcome in outcomes if outcome.error is not None)
    traced = method == "trace"
    best = BestPaths(graph)
    # A trace risks one way only, since its answer is sent until it arrives.
    chance = best.one_way if traced else best.chance
    by_source = sorted(outcomes, key=lambda outcome: outcome.source)  # As `best` caches them.
    odds = [
        (o, chance(o.source, o.target), is_usable(best.chance(o.source, o.target)))
        for o in by_source
    ]
    usable = [(outcome, p) for outcome, p, is_so in odds if is_so]
    expected = sum(p for _, p in usable)
    luck = PASS_DEVIATIONS * math.sqrt(sum(p * (1 - p) for _, p in usable))

    def usable_share(count: float) -> float | None:
        return count / len(usable) if usable else None

    def share(count: float) -> float:
        return count / len(outcomes) if outcomes else 1.0

    return Report(
        method=method,
        pairs=len(outcomes),
        delivered=share(len(arrived)),
        delivered_greedy=share(sum(bool(o.greedy) for o in arrived)) if traced else None,
        stretch=statistics.fmean(stretches) if stretches else None,
        stretch_max=max(stretches, default=None),
        loops=sum(bool(o.looped) for o in arrived) if traced else None,
        failures=[
            {"source": o.source, "target": o.target, "error": str(o.error)}
            for o in itertools.islice(failed, MAX_FAILURES_LISTED)
        ],
        best_delivered=share(sum(p for _, p, _ in odds)),
        usable_pairs=len(usable),
        usable_delivered=usable_share(sum(outcome.error is None for outcome, _ in usable)),
        usable_best_delivered=usable_share(expected),
        usable_needed=usable_share(max(0, PASS_SHARE * expected - luck)),
    )
