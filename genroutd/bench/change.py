"""Measures of genroutd alone, which may ask its daemons."""

import asyncio
import itertools
import statistics
import time

import networkx as nx

from genroutd.bench.probes import beating, ready, running, until_answered
from genroutd.bench.speed import iperf_server
from genroutd.bench.trial import Trial
from genroutd.errors import GenroutdError
from genroutd.lab import Lab, LinkChange, usage
from genroutd.lab.traffic.ping import Pinger
from genroutd.topology import load

LIMIT_S = 30
LOSSY_LIMIT_S = 60
WATCH_S = 10


async def up_and_join(trial: Trial) -> None:
    graph = load(trial.pick("grid:7x7", "grid:2x2"))
    started = time.monotonic()
    async with await trial.up(graph) as lab:
        await lab.converged()
        trial.note("up_s", time.monotonic() - started)
        await ready(lab)
        shares = [usage.memory_mb(usage.pid_of(lab, name), "Pss") for name in lab.nodes]
        trial.note("pss_mb", statistics.fmean(shares))
        first, *_, last = lab.nodes
        await lab.join("new", [last])
        with Pinger(lab) as pinger:
            waited = await until_answered(pinger, [(first, "new")], time.monotonic(), LIMIT_S, 0.05)
        trial.note_wait("join_s", waited, LIMIT_S)


async def heal(trial: Trial) -> None:
    graph = load(trial.pick("grid:5x10", "grid:2x2"))
    names = list(graph)
    half = names[: len(names) // 2]
    seam = list(nx.edge_boundary(graph, half))
    async with await trial.up(graph) as lab:
        await lab.converged()
        await lab.set_links(LinkChange(a, b, state="down") for a, b in seam)
        await lab.converged()
        await asyncio.sleep(trial.pick(3, 0))
        started = time.monotonic()
        await lab.set_links(LinkChange(a, b, state="up") for a, b in seam)
        with Pinger(lab) as pinger:
            across = list(zip(half, reversed(names), strict=False))
            waited = await until_answered(pinger, across, started, LIMIT_S)
        trial.note_wait("heal_s", waited, LIMIT_S)


async def congestion(trial: Trial) -> None:
    graph = load("two-arms")
    nx.set_edge_attributes(graph, 10e6, "rate")
    async with await trial.up(graph) as lab:
        await lab.converged()
        async with beating(lab, "west", "east"), iperf_server(lab, "east"):
            await asyncio.sleep(1)
            busy = (await lab.path("west", "east"))[1]
            # Sent to a link-local address, the load is not the mesh's, and so stays on its link.
            ip = dict(usage.addresses(usage.pid_of(lab, "east")))[lab.interface("east", busy)]
            far_end = f"{ip}%{lab.interface(busy, 'east')}"
            async with running(lab, busy, "iperf3", "-c", far_end, "-u", "-b12M", "-t60", "-i0"):
                await _watch_arm(trial, lab, busy)


async def _watch_arm(trial: Trial, lab: Lab, busy: str) -> None:
    started = time.monotonic()

    async def arms(duration_s: float, until_moved: bool) -> list[str]:
        seen, end = [], time.monotonic() + duration_s
        while time.monotonic() < end:
            try:
                seen.append(
                    (await lab.ask("west", "trace", ip=lab.ip("east"), timeout=0.5))["hops"]
                )
            except GenroutdError:  # The full queue dropped the probe.
                continue
            if until_moved and seen[-1][0] != lab.ip(busy):
                break
            await asyncio.sleep(0.1)
        return [hops[0] for hops in seen]

    last = (await arms(LIMIT_S, True))[-1:]
    moved = last not in ([], [lab.ip(busy)])
    trial.note_wait("congestion_move_s", time.monotonic() - started if moved else None, LIMIT_S)
    if moved:
        later = last + await arms(trial.pick(WATCH_S, 1), False)
        trial.note("congestion_returns", sum(a != b for a, b in itertools.pairwise(later)))


async def lossy_grid(trial: Trial) -> None:
    graph = load(trial.pick("grid:7x7", "grid:2x2"))
    nx.set_edge_attributes(graph, 0.2, "loss")
    started = time.monotonic()
    async with await trial.up(graph) as lab:
        try:
            await lab.converged(LOSSY_LIMIT_S)
        except GenroutdError:
            for name in lab.nodes:
                lab.require_running(name)
            trial.note_wait("lossy_converged_s", None, LOSSY_LIMIT_S)
            return
        trial.note("lossy_converged_s", time.monotonic() - started)
        first, fewest = await _epoch(lab), 2 * len(graph.edges)
        for _ in range(trial.pick(2 * WATCH_S, 1)):
            await asyncio.sleep(1)
            statuses = [await lab.ask(name, "status") for name in lab.nodes]
            fewest = min(fewest, sum(status["neighbours"] for status in statuses))
        trial.note("lossy_links_kept_percent", 100 * fewest / (2 * len(graph.edges)))
        trial.note("lossy_epochs", await _epoch(lab) - first)


async def epochs(trial: Trial) -> None:
    graph = load(trial.pick("grid:4x4", "grid:2x2"))
    async with await trial.up(graph, settings={"epoch_period": 1}) as lab:
        await lab.converged()
        await ready(lab)
        source, *_, target = lab.nodes
        first = await _epoch(lab)
        async with beating(lab, source, target) as beats:
            await asyncio.sleep(trial.pick(WATCH_S, 3))
        passed = await _epoch(lab) - first
        if not passed:
            raise GenroutdError("no epoch passed while the pings ran")
        trial.note("periodic_epochs", passed)
        trial.note("periodic_pings_lost", sum(beat.answered_at is None for beat in beats))


async def _epoch(lab: Lab) -> int:
    return int((await lab.ask(next(iter(lab.nodes)), "status"))["epoch"])
