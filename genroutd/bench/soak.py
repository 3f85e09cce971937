"""Daemons under traffic and churn for a long time, watched for leaks and crashes."""

import asyncio
import random
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from genroutd.errors import GenroutdError, InputError
from genroutd.lab import Lab, LabOptions, usage
from genroutd.lab.check import check
from genroutd.lab.traffic.ping import Pinger
from genroutd.topology import Map

VERSION = 1
TOPOLOGY = "grid:5x10"
FAULT_EVERY_S = 8
PINGS_PER_S = 5
SAMPLES = 60
MAX_GROWTH_MB = 1.0  # Of any one daemon, in the second half. Caches fill in the first.
SETTLE_S = 180
LINK_FAULTS = ("down", "silent", "lossy")
NODE_FAULTS = ("kill", "stop", "forget")


@dataclass
class Report:
    """Memory and descriptors are those of the daemons that ran from start to end."""

    version: int = VERSION
    nodes: int = 0
    duration_s: float = 0
    faults: int = 0
    pings: int = 0
    answered: int = 0
    pairs: int = 0
    delivered: float = 0
    memory_growth_mb: float = 0
    descriptor_growth: int = 0
    samples: list[dict[str, Any]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def late_growth(series: Sequence[float]) -> float:
    """Return how far a series rose from its middle to its end, by medians of a tenth of it."""
    width, middle = max(1, len(series) // 10), len(series) // 2
    return statistics.median(series[-width:]) - statistics.median(series[middle : middle + width])


async def soak(
    graph: Map, minutes: float, name: str, say: Callable[[str], None], seed: int = 0
) -> Report:
    if not graph.edges:
        raise InputError("a soak needs a map with a link")
    async with await Lab.up(graph, LabOptions(name=name)) as lab:
        return await _Soak(lab, minutes * 60, random.Random(seed), say).run()


class _Soak:
    def __init__(
        self, lab: Lab, duration_s: float, rng: random.Random, say: Callable[[str], None]
    ) -> None:
        self._lab, self._duration_s, self._rng, self._say = lab, duration_s, rng, say
        # A restart would hide a leak, so most daemons are spared.
        self._victims = rng.sample(list(lab.nodes), max(1, len(lab.nodes) // 5))
        self._memory: dict[str, list[float]] = {n: [] for n in lab.nodes if n not in self._victims}
        self._report = Report(nodes=len(lab.nodes), duration_s=duration_s)

    async def run(self) -> Report:
        lab, report = self._lab, self._report
        try:
            await lab.converged(SETTLE_S)
            await check(lab, by_ping=True)
            before = self._descriptors()
            await self._stress()
            await self._judge(before)
        except GenroutdError as error:
            report.problems.append(str(error))
        for name, node in lab.nodes.items():
            _, found, rest = node.log.read_text(errors="replace").partition("Traceback")
            if found:
                report.problems.append(f"node {name!r} logged: {found}{rest[:3000]}")
        return report

    async def _stress(self) -> None:
        started = time.monotonic()
        with Pinger(self._lab) as pinger:
            jobs = [self._churn(started), self._watch(started), self._talk(pinger, started)]
            tasks = [asyncio.create_task(job) for job in jobs]
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _judge(self, descriptors_before: dict[str, int]) -> None:
        lab, report = self._lab, self._report
        growth = {name: late_growth(series) for name, series in self._memory.items()}
        report.memory_growth_mb = round(max(growth.values()), 3)
        if report.memory_growth_mb > MAX_GROWTH_MB:
            report.problems.append(f"a daemon grew by {report.memory_growth_mb} MB")
        for name in lab.nodes:
            lab.require_running(name)
        await lab.converged(SETTLE_S)
        final = await check(lab, by_ping=True)
        report.pairs, report.delivered = final.pairs, final.delivered
        if not final.passed:
            report.problems.append(f"not all pairs were delivered, as {final.failures[0]}")
        after = self._descriptors()
        report.descriptor_growth = max(after[name] - descriptors_before[name] for name in after)
        if report.descriptor_growth > 0:
            report.problems.append(f"a daemon holds {report.descriptor_growth} more descriptors")

    def _descriptors(self) -> dict[str, int]:
        return {name: usage.descriptors(usage.pid_of(self._lab, name)) for name in self._memory}

    async def _churn(self, started: float) -> None:
        """Cause one fault after another, and undo each."""
        lab, rng = self._lab, self._rng
        pause_s = min(FAULT_EVERY_S, self._duration_s / 6) / 2
        while time.monotonic() - started < self._duration_s:
            fault = rng.choice(LINK_FAULTS + NODE_FAULTS)
            if fault in LINK_FAULTS:
                link = rng.choice(lab.links)
                change: dict[str, Any] = {"loss": 0.3} if fault == "lossy" else {"state": fault}
                await lab.set_link(link.a, link.b, **change)
                await asyncio.sleep(rng.uniform(0, 2 * pause_s))
                await lab.set_link(link.a, link.b, state="up", loss=0)
            else:
                victim = rng.choice(self._victims)
                await (lab.stop(victim) if fault == "stop" else lab.kill(victim))
                await asyncio.sleep(rng.uniform(0, 2 * pause_s))
                await lab.start(victim, keep_state=fault != "forget")
            self._report.faults += 1
            await asyncio.sleep(pause_s)

    async def _talk(self, pinger: Pinger, started: float) -> None:
        rng = random.Random(self._rng.getrandbits(64))

        async def ping(source: str, target: str) -> None:
            echo = await pinger.ping(source, target)
            self._report.pings += 1
            self._report.answered += echo is not None

        async with asyncio.TaskGroup() as pings:
            while time.monotonic() - started < self._duration_s:
                pair = rng.sample(list(self._lab.nodes), 2)
                if all(self._lab.node(name).running for name in pair):
                    pings.create_task(ping(*pair))
                await asyncio.sleep(1 / PINGS_PER_S)

    async def _watch(self, started: float) -> None:
        report = self._report
        for number in range(1, SAMPLES + 1):
            await asyncio.sleep(started + self._duration_s * number / SAMPLES - time.monotonic())
            for name, series in self._memory.items():
                series.append(usage.memory_mb(usage.pid_of(self._lab, name)))
            memory = statistics.fmean(series[-1] for series in self._memory.values())
            held, at_s = sum(self._descriptors().values()), round(time.monotonic() - started, 1)
            sample = {"at_s": at_s, "mean_memory_mb": round(memory, 2), "descriptors": held}
            report.samples.append(sample)
            self._say(
                f"{at_s:.0f} s: {memory:.2f} MB a daemon, {held} descriptors,"
                f" {report.faults} faults, {report.answered} of {report.pings} pings answered"
            )
