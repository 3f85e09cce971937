"""Playing a scenario on a testbed in real time, while pings measure what it costs."""

import asyncio
import itertools
import random
import time
from collections.abc import Sequence
from dataclasses import dataclass

from genroutd.errors import GenroutdError, InputError
from genroutd.lab.options import LinkChange, NodeOptions
from genroutd.lab.record import DEFAULT_QUEUE_PACKETS
from genroutd.lab.supervisor import plan
from genroutd.lab.testbed import Lab
from genroutd.lab.traffic.pairs import choose_pairs
from genroutd.lab.traffic.ping import Pinger
from genroutd.lab.waiting import Progress, no_progress
from genroutd.topology import events
from genroutd.topology.events import Event, Scenario

ANSWER_WITHIN_S = 1
MAX_PINGS_PER_S = 1000
_SAMPLE_EVERY_S = 0.1


@dataclass(frozen=True)
class PlayReport:
    """`answered` is the share of `pings` answered in a second. `late_s` is the worst lag."""

    events: int
    pings: int
    answered: float | None
    late_s: float


async def play(
    lab: Lab,
    scenario: Scenario,
    *,
    pings_per_s: float = 50,
    seed: int = 0,
    progress: Progress = no_progress,
) -> PlayReport:
    """Apply each event at its time, and ping random pairs that are connected at that moment."""
    if not 0 <= pings_per_s <= MAX_PINGS_PER_S:
        raise InputError(f"pings a second must be from 0 to {MAX_PINGS_PER_S}, not {pings_per_s}")
    for name in scenario.graph:
        lab.node(name)
    for name in scenario.full_graph:
        if name not in lab.nodes:
            await lab.join(name, options=NodeOptions(start=False))
    answers: list[bool] = []
    player = _Player(lab, scenario)
    sampler = asyncio.create_task(_sample(lab, scenario, pings_per_s, seed, answers, progress))
    try:
        await player.run()
        await sampler
    finally:
        sampler.cancel()
        await asyncio.gather(sampler, return_exceptions=True)
    share = sum(answers) / len(answers) if answers else None
    return PlayReport(len(scenario.events), len(answers), share, round(player.late_s, 3))


class _Player:
    def __init__(self, lab: Lab, scenario: Scenario) -> None:
        self._lab = lab
        self._scenario = scenario
        self._links: list[LinkChange] = []
        self._positions: dict[str, tuple[float, float]] = {}
        self._made = {frozenset((link.a, link.b)) for link in lab.links}
        self.late_s = 0.0

    async def run(self) -> None:
        started = time.monotonic()
        for event in self._scenario.events:
            # All that is due goes in one request, so that a player that has fallen behind gains.
            if started + event.at_s > time.monotonic():
                await self._flush()
                await asyncio.sleep(started + event.at_s - time.monotonic())
            self.late_s = max(self.late_s, time.monotonic() - started - event.at_s)
            await self._apply(event)
        await self._flush()

    async def _apply(self, event: Event) -> None:
        match event:
            case events.LinkDown(_, a, b, silent):
                self._queue(LinkChange(a, b, state="silent" if silent else "down"))
            case events.LinkUp(_, a, b):
                self._queue(LinkChange(a, b, state="up"))
            case events.LinkChange(_, a, b, rate, delay_ms, loss, queue):
                packets, loss = queue or DEFAULT_QUEUE_PACKETS, loss or 0
                self._queue(LinkChange(a, b, None, rate or 0, packets, delay_ms or 0, loss, loss))
            case events.NodeMove(_, node, x, y):
                self._positions[node] = (x, y)
            case events.NodeKill(_, node):
                await self._flush()
                await self._lab.kill(node)
            case events.NodeStop(_, node):
                await self._flush()
                await self._lab.stop(node)
            case events.NodeStart(_, node, keep_state):
                await self._flush()
                await self._lab.start(node, keep_state=keep_state)

    def _queue(self, change: LinkChange) -> None:
        a, b = change.a, change.b
        if frozenset((a, b)) not in self._made:
            self._made.add(frozenset((a, b)))
            self._links.append(plan.link_of(a, b, self._scenario.full_graph.edges[a, b], "down"))
        self._links.append(change)

    async def _flush(self) -> None:
        if self._links:
            await self._lab.set_links(self._links)
        if self._positions:
            await self._lab.place(self._positions)
        self._links, self._positions = [], {}


async def _sample(
    lab: Lab, scenario: Scenario, rate: float, seed: int, answers: list[bool], progress: Progress
) -> None:
    rng, started, sent = random.Random(seed), time.monotonic(), 0
    by_ping = await has_devices(lab)

    async def probe(source: str, target: str) -> None:
        if by_ping:
            answers.append(await pinger.ping(source, target, ANSWER_WITHIN_S) is not None)
            return
        try:
            await lab.ask(source, "trace", ip=lab.ip(target), timeout=ANSWER_WITHIN_S)
        except GenroutdError:
            answers.append(False)
        else:
            answers.append(True)

    with Pinger(lab) as pinger:
        async with asyncio.TaskGroup() as probes:
            while (elapsed := time.monotonic() - started) < scenario.duration_s:
                progress("playing, seconds", int(elapsed), int(scenario.duration_s))
                due = int(elapsed * rate) - sent
                sent += due
                graph = lab.graph()
                graph.remove_nodes_from([name for name in graph if lab.node(name).ip is None])
                for pair in _repeated(choose_pairs(graph, due, rng.getrandbits(64)), due):
                    probes.create_task(probe(*pair))
                await asyncio.sleep(_SAMPLE_EVERY_S)
    progress("playing, seconds", int(scenario.duration_s), int(scenario.duration_s))


def _repeated(pairs: Sequence[tuple[str, str]], count: int) -> list[tuple[str, str]]:
    return list(itertools.islice(itertools.cycle(pairs), count))


async def has_devices(lab: Lab) -> bool:
    """Say whether ordinary programs can use the mesh. Without root there may be no TUN device."""
    if lab.router:
        return True
    for name in lab.graph():
        return bool((await lab.ask(name, "status"))["device"])
    return False
