"""How soon a mesh carries packets."""

import asyncio
import time

from genroutd.bench.probes import SAMPLED_PAIRS, all_pairs, open_sockets, until_answered
from genroutd.bench.trial import Trial
from genroutd.lab import Lab
from genroutd.lab.traffic.ping import Pinger
from genroutd.topology import load

COLD_LIMIT_S = 40
LINKS_LIMIT_S = 25


async def cold_start(trial: Trial) -> None:
    graph = load(trial.pick("grid:7x7", "grid:2x2"))
    started = time.monotonic()
    async with await trial.up(graph) as lab:
        with Pinger(lab) as pinger:
            await _time_pairs(trial, lab, pinger, "cold_start", started, COLD_LIMIT_S)


async def links_up(trial: Trial) -> None:
    async with await trial.up(load(trial.pick("grid:7x7", "grid:2x2")), links_down=True) as lab:
        with Pinger(lab) as pinger:
            await open_sockets(lab, pinger)
            await asyncio.sleep(trial.pick(2, 0.5))
            started = time.monotonic()
            await lab.raise_links()
            await _time_pairs(trial, lab, pinger, "links_up", started, LINKS_LIMIT_S)


async def _time_pairs(
    trial: Trial, lab: Lab, pinger: Pinger, figure: str, started: float, limit_s: float
) -> None:
    pairs = all_pairs(lab.graph())
    waited = await until_answered(pinger, pairs[:SAMPLED_PAIRS], started, limit_s)
    trial.note_wait(f"{figure}_sample_s", waited, limit_s)
    if not trial.choices.sample_only:
        if waited is not None:
            waited = await until_answered(pinger, pairs[SAMPLED_PAIRS:], started, limit_s)
        trial.note_wait(f"{figure}_s", waited, limit_s)
    for name in lab.nodes:
        lab.require_running(name)
