"""Watch a mesh: ask its daemons how they are, and send probes through it."""

import asyncio
import contextlib
import dataclasses
import random
import time
from typing import Any, Protocol

import numpy as np

from genroutd.core.addresses.distance import Floats
from genroutd.core.base.settings import Settings
from genroutd.errors import GenroutdError, InputError
from genroutd.view.history import History
from genroutd.view.probes import Decision, explain
from genroutd.view.sample import NodeSample, Sample, Trip
from genroutd.view.scoring import Scorer

UNWATCHED_AFTER_S = 10.0


class Source(Protocol):
    title: str
    least_interval_s: float
    nodes_a_second: float  # That are asked how they are.
    probes_a_second: float

    async def settings(self) -> Settings: ...
    async def sample(self, scorer: Scorer, picked: str | None) -> Sample: ...
    async def trace(self, source: NodeSample, target: NodeSample) -> dict[str, Any]: ...


class Watcher:
    """It asks and sends nothing unless a page has lately shown interest."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source = source
        self.scorer = Scorer(settings)
        self.history = History(self.scorer)
        self.sample = Sample(0, (), ())
        self.note: str | None = None  # What is being done to the testbed.
        self.problem: str | None = None
        self._picked: str | None = None
        self._trips: list[Trip] = []
        self._started = self._wanted_at = time.monotonic()
        self._wanted = asyncio.Event()
        self._polling = asyncio.Lock()

    @classmethod
    async def attach(cls, source: Source) -> "Watcher":
        watcher = cls(source, await source.settings())
        await watcher.poll()
        return watcher

    def want(self, picked: str | None) -> None:
        """A page is open. Only its `picked` node is asked for its neighbours."""
        self._wanted_at, self._picked = time.monotonic(), picked or self._picked
        self._wanted.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_polling())
            tasks.create_task(self._keep_probing(tasks))

    async def poll(self) -> None:
        """Add a frame to the history."""
        async with self._polling:
            sample = await self.source.sample(self.scorer, self._picked)
            self.sample = dataclasses.replace(sample, at_s=time.monotonic() - self._started)
            trips, self._trips = self._trips, []
            await asyncio.to_thread(self.history.add, self.sample, trips, self.note)

    async def probe(self, source: str, target: str) -> dict[str, Any]:
        """Send a real probe, and explain its way by the addresses of the last poll."""
        sample = self.sample
        if source == target or not {source, target} <= sample.places.keys():
            raise InputError("a probe needs two different nodes of the mesh")
        ends = sample.places[source], sample.places[target]
        try:
            hops, rtt_ms = await self._trace(sample, *ends)
        except GenroutdError as error:
            return explain(self.scorer, sample, ends, []) | {"error": str(error)}
        way = self._decisions(sample, ends, hops)
        return explain(self.scorer, sample, ends, way) | {"error": None, "rtt_ms": rtt_ms}

    async def _until_wanted(self) -> None:
        if time.monotonic() > self._wanted_at + UNWATCHED_AFTER_S:
            self._wanted.clear()
        await self._wanted.wait()

    async def _keep_polling(self) -> None:
        while True:
            await self._until_wanted()
            started = time.monotonic()
            try:
                await self.poll()
                self.problem = None
            except GenroutdError as error:
                self.problem = str(error)
            source = self.source
            took = time.monotonic() - started
            interval = max(source.least_interval_s, len(self.sample.nodes) / source.nodes_a_second)
            await asyncio.sleep(max(interval - took, min(took, 2 * interval)))

    async def _keep_probing(self, tasks: asyncio.TaskGroup) -> None:
        while True:
            await self._until_wanted()
            running = [place for place, node in enumerate(self.sample.nodes) if node.answers]
            if len(running) > 1 and not self.problem:
                tasks.create_task(self._try_pair(self.sample, *random.sample(running, 2)))
            await asyncio.sleep(1 / self.source.probes_a_second)

    async def _try_pair(self, sample: Sample, source: int, target: int) -> None:
        shortest, path = sample.shortest(source, target), None
        if shortest is None:
            return
        with contextlib.suppress(GenroutdError):
            hops, _ = await self._trace(sample, source, target)
            path = tuple(hop["node"] for hop in hops)
            # A link may have come since the poll, and a path is never shorter than the shortest.
            shortest = shortest[: len(path)]
        self._trips.append(Trip(path, len(shortest) - 1, sample.best_chance(source, target)))

    async def _trace(
        self, sample: Sample, source: int, target: int
    ) -> tuple[list[dict[str, Any]], float]:
        start, end = sample.nodes[source], sample.nodes[target]
        for node in (start, end):
            if not node.runs:
                raise GenroutdError(f"{node.label or node.name} is stopped")
        traced = await self.source.trace(start, end)
        places = {node.ip: place for place, node in enumerate(sample.nodes)}
        if any(hop["ip"] not in places for hop in traced["path"]):
            raise GenroutdError("it crossed a node that has only just joined")
        return [hop | {"node": places[hop["ip"]]} for hop in traced["path"]], traced["rtt_ms"]

    def _decisions(
        self, sample: Sample, ends: tuple[int, int], hops: list[dict[str, Any]]
    ) -> list[Decision]:
        steps = [hop["step"] for hop in [*hops[1:], hops[-1]]]  # A hop says how the probe came.
        guided = [self.scorer.by_similarity and step != "greedy" for step in steps]
        distances = self._by_route(sample, *ends)
        # Each node wrote its own score in the probe. If ours differs, addresses have moved.
        for hop, on_arrival in zip(hops, [False, *guided], strict=False):
            if distances:
                (ours,) = self.scorer.scores(
                    distances[on_arrival][[hop["node"]]], guided=on_arrival
                )
                if ours is None or abs(ours - hop["score"]) > 0.01:
                    distances = {}
        return [
            Decision(hop["node"], step, mode, distances.get(mode))
            for hop, step, mode in zip(hops, steps, guided, strict=True)
        ]

    def _by_route(self, sample: Sample, source: int, target: int) -> dict[bool, Floats]:
        """Return each node's distance by the route that the source writes, guided and not."""
        addresses, scheme = [node.address for node in sample.nodes], self.scorer.scheme
        ours, theirs = addresses[source], addresses[target]
        if not ours or not theirs:
            return {}
        # The source's neighbours decide between chromosomes that are equally near.
        around = [ours, *(addresses[other] for other in sample.graph.adj.get(source, ()))]
        carried = scheme.decode_route(scheme.route(self.scorer.table(around), theirs))
        table = self.scorer.table(addresses)
        return {
            mode: np.array(table.score(carried, guided=mode).distance) for mode in (False, True)
        }
