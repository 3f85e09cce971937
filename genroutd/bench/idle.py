"""What a mesh costs while it converges and while it rests, and how direct its paths are."""

import asyncio
import statistics
import sys
import time

import networkx as nx

from genroutd.bench.probes import all_pairs, output_of, ready
from genroutd.bench.routers import OURS, ROUTERS, UNFORKED
from genroutd.bench.trial import Trial
from genroutd.errors import GenroutdError
from genroutd.lab import Lab, NodeOptions, usage
from genroutd.lab.traffic.ping import Pinger
from genroutd.topology import load

GRIDS = {49: "grid:7x7", 100: "grid:10x10", 200: "grid:10x20"}
AFTERMATH_S = 3  # Routers go on improving their paths after the first answers.
SETTLE_S = 30  # After the last ping, for timers to slow down again.
WINDOW_S = 64  # Four of babeld's updates, and about four hellos or beacons of the others.
STRETCH_PAIRS = 50
_TRAIN, _PING_BYTES = 10, 1200


async def grid(nodes: int, trial: Trial) -> None:
    graph = load(trial.pick(GRIDS[nodes], "grid:2x3"))
    trial.check_room(graph)
    async with await trial.up(graph) as lab:
        started = time.monotonic()
        await ready(lab)
        await asyncio.sleep(trial.pick(AFTERMATH_S, 0))
        trial.note(f"converging_{nodes}_bytes", usage.traffic(lab).total() / len(graph))
        rate, percent = await at_rest(trial, lab, started)
        trial.note(f"idle_{nodes}_bytes_per_s", rate)
        if nodes == min(GRIDS):
            trial.note("idle_cpu_percent", percent)
            trial.note("stretch", await _stretch(lab, trial.pick(STRETCH_PAIRS, 4)))


async def lone(trial: Trial) -> None:
    """One router, on a link with nobody at the other end."""
    options = {"router": UNFORKED} if trial.router == OURS else {}
    async with await trial.up(
        load("line:2"), nodes={"1": NodeOptions(start=False)}, **options
    ) as lab:
        await trial.rest()
        await asyncio.sleep(trial.pick(3, 1))
        _, percent = await window(lab, trial.pick(8, 1))
        trial.note("lone_cpu_percent", percent)
        trial.note("lone_memory_mb", usage.memory_mb(usage.pid_of(lab, "0")))
        await asyncio.sleep(0.2)


async def memory(trial: Trial) -> None:
    graph = load(trial.pick(GRIDS[49], "grid:2x2"))
    middle = list(graph)[len(graph) // 2]
    async with await trial.up(graph) as lab:
        if not lab.router:  # Started as a user does, since a forked daemon maps fewer pages.
            await lab.stop(middle)
            await lab.start(middle, program=[sys.executable, "-P", "-m", "genroutd"])
        await ready(lab)
        with Pinger(lab) as pinger:
            for name in graph:
                await pinger.ping(middle, name)
        await asyncio.sleep(trial.pick(AFTERMATH_S, 0))
        trial.note("mesh_memory_mb", usage.memory_mb(usage.pid_of(lab, middle)))


async def at_rest(trial: Trial, lab: Lab, links_up_at: float) -> tuple[float, float]:
    """Let the next router start, wait for the timers to slow down, and take a `window`."""
    if quietest_s := trial.pick(ROUTERS[trial.router].quietest_s, 0):
        trial.end_turn(None)
        await asyncio.sleep(max(SETTLE_S, links_up_at + quietest_s - time.monotonic()))
    else:
        await trial.rest()
        await asyncio.sleep(trial.pick(SETTLE_S, 1))
    found = await window(lab, trial.pick(WINDOW_S, 2))
    await trial.rest()  # Removing a testbed would hold another router's turn up.
    await asyncio.sleep(1)  # The other routers' windows are closing.
    return found


async def window(lab: Lab, window_s: float) -> tuple[float, float]:
    """Return a node's mean bytes a second, and its mean share of a core in percent."""
    started = [name for name, node in lab.nodes.items() if node.process]

    def read() -> tuple[float, int, float]:
        cpu = sum(usage.cpu_s(usage.pid_of(lab, name)) for name in started)
        return time.monotonic(), usage.traffic(lab).total(), cpu

    before = read()
    await asyncio.sleep(window_s)
    elapsed, sent, cpu = (late - early for early, late in zip(before, read(), strict=True))
    return sent / elapsed / len(started), 100 * cpu / elapsed / len(started)


async def _stretch(lab: Lab, count: int) -> float:
    """Count the links that a train of large pings crosses. An overlay cannot hide these."""
    graph, stretches = lab.graph(), []
    for source, target in all_pairs(graph)[:count]:
        ping = ("ping", "-nq", "-W2", "-i0.002", lab.ip(target))
        await output_of(lab, source, *ping, "-c3")  # Lets the router find its best way first.
        before = usage.traffic(lab)
        said = await output_of(lab, source, *ping, f"-c{_TRAIN}", f"-s{_PING_BYTES}")
        sent = usage.traffic(lab) - before
        if f" {_TRAIN} received" in said:
            crossed = sum(round(each / (_TRAIN * _PING_BYTES)) for each in sent.values())
            stretches.append(crossed / (2 * nx.shortest_path_length(graph, source, target)))
    if len(stretches) < count / 2:
        raise GenroutdError(f"only {len(stretches)} of {count} pairs answered every ping")
    return statistics.fmean(stretches)
