"""What a flow loses when its path breaks, and what a mesh loses when its nodes move."""

import asyncio
import dataclasses
import itertools
import time
from collections import Counter
from collections.abc import Sequence

import networkx as nx

from genroutd.bench.probes import BEAT_S, Beat, Pair, beating, ready
from genroutd.bench.trial import Trial
from genroutd.errors import GenroutdError
from genroutd.lab import Lab, usage
from genroutd.lab.network import namespaces
from genroutd.lab.play import play
from genroutd.topology import load
from genroutd.topology.scenario import load_scenario

FAULTS = ("silent", "carrier", "kill")
LIMIT_S = 25
STEADY_S = 2
SETTLE_S = 4
MOBILITY_S = 60


async def outage(trial: Trial) -> None:
    """The faults add up: undoing one would leave a slow router still learning at the next."""
    async with await trial.up(load(trial.pick("grid:4x4", "grid:3x4"))) as lab:
        source, *_, target = lab.nodes
        await ready(lab)
        await asyncio.sleep(trial.pick(SETTLE_S, 1))
        for fault in FAULTS:
            async with beating(lab, source, target) as beats:
                if not await _until_steady(beats, time.monotonic(), 0.3):
                    raise GenroutdError(f"no steady flow before the {fault} fault")
                a, b = await _place_on_path(lab, (source, target), fault)
                failed_at = time.monotonic()
                await _cause(lab, fault, a, b)
                recovered = await _until_steady(beats, time.monotonic(), trial.pick(STEADY_S, 1))
            lost = sum(beat.answered_at is None for beat in beats if beat.sent_at >= failed_at)
            pause = longest_pause(beats, failed_at)
            trial.note(f"outage_{fault}_s", pause, more_than=not recovered)
            trial.note(f"lost_{fault}_s", lost * BEAT_S, more_than=not recovered)


def longest_pause(beats: Sequence[Beat], since: float) -> float:
    """Return the longest time without an answer, from `since` to the last ping."""
    answers = sorted(b.answered_at for b in beats if b.answered_at and b.answered_at > since)
    moments = [since, *answers, beats[-1].sent_at]
    return max(later - earlier for earlier, later in itertools.pairwise(moments))


async def _until_steady(beats: Sequence[Beat], since: float, steady_s: float) -> bool:
    """Wait until every ping has been answered for `steady_s`, all of it after `since`."""
    while (now := time.monotonic()) < since + LIMIT_S:
        end = now - 0.1  # Later pings may be on their way.
        recent = [beat for beat in beats if end - steady_s <= beat.sent_at < end]
        if end - steady_s > since and recent and all(beat.answered_at for beat in recent):
            return True
        await asyncio.sleep(0.1)
    return False


async def _place_on_path(lab: Lab, ends: Pair, fault: str) -> Pair:
    """Return a link that the flow uses, away from its ends, whose loss leaves the most ways."""
    graph, deadline = lab.graph(), time.monotonic() + LIMIT_S

    def ways_left(link: Pair) -> int:
        gone = ([link[0]], []) if fault == "kill" else ([], [link])
        return int(nx.edge_connectivity(nx.restricted_view(graph, *gone), *ends))

    while time.monotonic() < deadline:
        busy = await _busy_links(lab, 1)
        ways = {link: ways_left(link) for link in busy if not set(link) & set(ends)}
        place = max(ways, key=ways.__getitem__, default=None)
        # The path may still be moving after the last fault, and this one must not miss it.
        if place and ways[place] and place in await _busy_links(lab, 0.2):
            return place
    raise GenroutdError(f"found no place on the path for the {fault} fault")


async def _busy_links(lab: Lab, window_s: float) -> list[Pair]:
    """Return the directions of links that carry the flow, the busiest first."""
    before = usage.traffic(lab)
    await asyncio.sleep(window_s)
    sent, graph = usage.traffic(lab) - before, lab.graph()
    loads = Counter({(a, b): sent[a, lab.interface(a, b)] for a in graph for b in graph[a]})
    # An overlay's acknowledgements come back on links that the flow may not use that way.
    return [link for link, count in loads.most_common() if count > 0.6 * max(loads.values())]


async def _cause(lab: Lab, fault: str, a: str, b: str) -> None:
    if fault == "kill":
        with lab.inside(a):  # A killed babeld leaves its routes, and the kernel would go on.
            namespaces.set_sysctls({"ipv6/conf/all/forwarding": 0})
        await lab.kill(a)
    else:
        await lab.set_link(a, b, state="silent" if fault == "silent" else "down")


async def mobility(trial: Trial) -> None:
    whole, duration_s = (
        load_scenario(trial.pick("mobile50", "waypoint20")),
        trial.pick(MOBILITY_S, 3),
    )
    events = tuple(event for event in whole.events if event.at_s < duration_s)
    scenario = dataclasses.replace(whole, events=events, duration_s=duration_s)
    async with await trial.up(scenario.graph, radio=scenario.radio) as lab:
        await ready(lab)
        report = await play(lab, scenario)
        trial.note("mobility_answered_percent", 100 * (report.answered or 0))
