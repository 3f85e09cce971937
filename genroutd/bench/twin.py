"""How long a map takes, and how well its twin foretells what real daemons then do."""

import asyncio
import contextlib
import itertools
import random
import statistics
import sys
import tempfile
import time
from typing import Any

import networkx as nx

from genroutd.bench.probes import output_of, ready
from genroutd.bench.transfers import goodputs, transferring
from genroutd.bench.trial import Trial
from genroutd.core.base.settings import Settings
from genroutd.lab import Lab
from genroutd.lab.traffic.ping import Pinger
from genroutd.lab.waiting import map_bounded
from genroutd.sim.forecast.questions import NewLink, forecast
from genroutd.sim.forecast.trial import Twin
from genroutd.sim.links import LinkSpec
from genroutd.topology import Map, load

GATEWAY = "0"
LOSS = 0.1
NEW_LINK = {"rate": 20e6, "delay_ms": 2.0}
SETTLING_S = 8  # For loss to be measured.
PINGS_A_PAIR, PINGS_AT_ONCE = 10, 24


async def timed_map(lab: Lab, name: str) -> tuple[str, float]:
    started = time.monotonic()
    command = sys.executable, "-P", "-m", "genroutd", "map", "--json"
    return await output_of(lab, name, *command, limit_s=150), time.monotonic() - started


def _mixed_grid(spec: str, seed: int) -> Map:
    graph, rng = load(spec), random.Random(seed)
    for *_, link in graph.edges(data=True):
        link |= {"rate": rng.choice([2e6, 5e6, 10e6, 20e6]), "delay_ms": rng.randint(2, 10)}
    for ends in rng.sample(list(graph.edges), len(graph) // 4):
        graph.edges[ends]["loss"] = LOSS
    return graph


async def twin(trial: Trial) -> None:
    graph = _mixed_grid(trial.pick("grid:5x4", "grid:2x2"), trial.repeat)
    far = str(len(graph) - 1)
    async with await trial.up(graph, spare_discovery=True) as lab:
        await ready(lab)
        await asyncio.sleep(trial.pick(SETTLING_S, 0))
        text, took = await timed_map(lab, far)
        trial.note("map_s", took)
        with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
            print(text, file=file, flush=True)
            mapped = Twin(load(file.name), [lab.ip(GATEWAY)], Settings(), LinkSpec(), 0)
        new = NewLink(lab.ip(GATEWAY), lab.ip(far), NEW_LINK)
        said = await asyncio.to_thread(forecast, mapped, [new], 1, 400, 1)
        names = {node.ip: name for name, node in lab.nodes.items()}
        link, (node,) = ([names[ip] for ip in said[key][0]["failed"]] for key in ("links", "nodes"))
        errors = [await _errors(trial, lab, said["today"])]
        await lab.set_link(*link, state="down")
        errors.append(await _errors(trial, lab, said["links"][0]))
        await lab.set_link(*link, state="up")
        await lab.stop(node)
        errors.append(await _errors(trial, lab, said["nodes"][0]))
        await lab.start(node)
        await lab.converged()
        narrow = said["bottleneck"]
        got = await _each_gets(trial, lab, [names[ip] for ip in narrow["behind"]])
        trial.note("twin_rate_error", abs(narrow["each_bps"] / got - 1))
        await lab.set_link(GATEWAY, far, state="up", rate_bps=NEW_LINK["rate"], delay_ms=2)
        errors.append(await _errors(trial, lab, said["new_links"][0]))
    trial.note("twin_answered_error", max(answered for answered, _ in errors))
    trial.note("twin_round_trip_error", max(round_trip for _, round_trip in errors))


async def _errors(trial: Trial, lab: Lab, said: dict[str, Any]) -> tuple[float, float]:
    """Return by how much the share of pings answered is out, and the mean round trip."""
    await lab.converged()
    await asyncio.sleep(trial.pick(SETTLING_S / 2, 0))
    pairs = [
        pair
        for part in nx.connected_components(lab.graph())
        for pair in itertools.combinations(part, 2)
    ]
    with Pinger(lab) as pinger:

        async def ping(pair: tuple[str, str]) -> list[Any]:
            await pinger.ping(*pair, timeout=1)  # The first waits for a look-up.
            return [
                await pinger.ping(*pair, timeout=0.3) for _ in range(trial.pick(PINGS_A_PAIR, 2))
            ]

        replies = await map_bounded(ping, pairs, PINGS_AT_ONCE)
    answered = statistics.fmean(reply is not None for some in replies for reply in some)
    times = [
        statistics.median(got) for some in replies if (got := [1000 * r.rtt_s for r in some if r])
    ]
    return abs(said["answered"] - answered), abs(
        said["round_trip_ms"] / statistics.fmean(times) - 1
    )


async def _each_gets(trial: Trial, lab: Lab, names: list[str]) -> float:
    async with contextlib.AsyncExitStack() as stack:
        running = [await stack.enter_async_context(transferring(lab, GATEWAY, n, 4)) for n in names]
        return statistics.fmean(await goodputs(running, trial.pick(8, 0.5), trial.pick(5, 0.5)))
