"""Time how real daemons at their default settings meet change.

As root: python -m tests.integration.figures [--scheme drift] [--runs N] [MEASURE...]
"""

import argparse
import asyncio
import contextlib
import functools
import itertools
import os
import statistics
import time

import networkx as nx

from genroutd.lab import LabOptions, LinkChange
from genroutd.lab.ping import Pinger
from genroutd.topology import load
from tests.integration.mesh import Mesh, eventually

INTERVAL_S = 0.01


@contextlib.asynccontextmanager
async def converged(graph, scheme):
    options = LabOptions(name=f"figures-{os.getpid()}", settings={"scheme": scheme})
    async with await Mesh.up(graph, options) as mesh:
        await mesh.converged()
        await asyncio.sleep(1)
        yield mesh


async def ping_while(mesh, source, target, running):
    """Ping on a fixed beat until the task `running` ends. Return each ping's time and echo."""
    sent = []
    with Pinger(mesh) as pinger:
        started = time.monotonic()
        while not running.done():
            sent.append((time.monotonic(), asyncio.create_task(pinger.ping(source, target))))
            await asyncio.sleep(started + len(sent) * INTERVAL_S - time.monotonic())
        running.result()
        return [(at, await echo) for at, echo in sent]


async def first_answer(mesh, source, target):
    """Return the seconds from now until a ping comes back."""
    started = time.monotonic()
    with Pinger(mesh) as pinger:
        pings = []
        while not any(ping.done() and ping.result() for ping in pings):
            assert time.monotonic() - started < 60, "no answer"
            pings.append(asyncio.create_task(pinger.ping(source, target, timeout=10)))
            await asyncio.sleep(2 * INTERVAL_S)
        for ping in pings:
            ping.cancel()
        return time.monotonic() - started


async def outage(fault, scheme):
    async with converged(load("grid:4x4"), scheme) as mesh:
        source, *_, target = mesh.nodes

        async def fail():
            await asyncio.sleep(1)
            _, _, a, b, *_ = await mesh.path(source, target)
            await (mesh.kill(b) if fault == "kill" else mesh.set_link(a, b, state=fault))
            await asyncio.sleep(3)

        pings = await ping_while(mesh, source, target, asyncio.create_task(fail()))
    answers = sorted(at + echo.rtt_s for at, echo in pings if echo)
    return {
        "traffic lost, s": (len(pings) - len(answers)) * INTERVAL_S,
        "longest pause, s": max(b - a for a, b in itertools.pairwise(answers)),
    }


async def join(scheme):
    async with converged(load("grid:4x4"), scheme) as mesh:
        first, *_, last = mesh.nodes
        await mesh.join("new", [last])
        return {"from ready until reached, s": await first_answer(mesh, first, "new")}


async def heal(scheme):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(10, 5))
    async with converged(graph, scheme) as mesh:
        seam = [(str(node), str(node + 5)) for node in range(20, 25)]
        await mesh.set_links(LinkChange(*ends, state="down") for ends in seam)
        await mesh.converged()
        await asyncio.sleep(3)
        await mesh.set_links(LinkChange(*ends, state="up") for ends in seam)
        return {"until far corners answer, s": await first_answer(mesh, "0", "49")}


async def leaves(mesh, source, target, cause):
    """Return how soon a flow leaves its path after `cause`, and how often it moves afterwards."""

    async def watch():
        old, started = await mesh.path(source, target), time.monotonic()
        await cause(old)

        async def has_left():
            return await eventually(lambda: mesh.path(source, target)) != old

        await eventually(has_left, timeout=40)
        moved, away = time.monotonic() - started, [True]
        while time.monotonic() < started + moved + 10:
            away.append(await has_left())
            await asyncio.sleep(0.2)
        changes = sum(a != b for a, b in itertools.pairwise(away))
        return {"until it moves, s": moved, "moves in the next 10 s": changes}

    watcher = asyncio.create_task(watch())
    await ping_while(mesh, source, target, watcher)
    return watcher.result()


async def congestion(scheme):
    graph = load("two-arms")
    nx.set_edge_attributes(graph, 10e6, "rate")
    async with converged(graph, scheme) as mesh:
        return await leaves(mesh, "west", "east", lambda old: mesh.congest(old[1], "east", 12e6))


async def lossy_link(scheme):
    async with converged(load("triangle"), scheme) as mesh:
        return await leaves(mesh, "a", "b", lambda _: mesh.set_link("a", "b", loss=0.3))


async def lossy_grid(scheme):
    graph, started = load("grid:7x7"), time.monotonic()
    nx.set_edge_attributes(graph, 0.2, "loss")
    async with converged(graph, scheme) as mesh:
        up_s = time.monotonic() - started - 1
        before = [await mesh.ask(name, "status") for name in mesh.nodes]
        await asyncio.sleep(20)
        after = [await mesh.ask(name, "status") for name in mesh.nodes]
    return {
        "until converged, s": up_s,
        "epochs in the next 20 s": after[0]["epoch"] - before[0]["epoch"],
        "links left of 84": sum(status["neighbours"] for status in after) / 2,
    }


MEASURES = {
    "carrier": functools.partial(outage, "down"),
    "silence": functools.partial(outage, "silent"),
    "kill": functools.partial(outage, "kill"),
    "join": join,
    "heal": heal,
    "congestion": congestion,
    "lossy-link": lossy_link,
    "lossy-grid": lossy_grid,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=", ".join(MEASURES))
    parser.add_argument("--scheme", default="lineage")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.measures) - set(MEASURES):
        parser.error(f"no such measure: {', '.join(unknown)}")
    for name in arguments.measures or MEASURES:
        runs = [asyncio.run(MEASURES[name](arguments.scheme)) for _ in range(arguments.runs)]
        for key in runs[0]:
            values = sorted(run[key] for run in runs)
            spread = f"{values[0]:.2f} to {values[-1]:.2f}"
            print(f"{name}: {key}: {statistics.median(values):.2f} ({spread})", flush=True)


if __name__ == "__main__":
    main()
