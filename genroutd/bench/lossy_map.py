"""Pings and idle bytes on a map whose links lose frames, as a community's radios do."""

import asyncio
import json
import random
import time
from collections.abc import Sequence

from genroutd.bench import idle
from genroutd.bench.probes import Pair, open_sockets
from genroutd.bench.radio_map import generated
from genroutd.bench.routers import BABELD_FAST, ROUTERS
from genroutd.bench.trial import Trial
from genroutd.bench.twin import timed_map
from genroutd.lab.traffic.ping import Pinger
from genroutd.topology.best_paths import BestPaths

FIRST_S, LATER_S = 20, 60
PINGS_PER_S = 10
ANSWER_WITHIN_S = 1
AFTER_S = 16
_FAST_WINDOW_S = 8  # Fast babeld's update interval is 2 s.


async def lossy_map(trial: Trial) -> None:
    graph = trial.choices.lossy_map or generated(trial.pick(60, 6))
    trial.check_room(graph)
    best = BestPaths(graph)
    first, later = (PINGS_PER_S * trial.pick(length, 2) for length in (FIRST_S, LATER_S))
    pairs = best.usable_pairs(first + later, random.Random(trial.repeat))
    router = ROUTERS[trial.router].on_radio
    async with await trial.up(graph, router=router, links_down=True, spare_discovery=True) as lab:
        with Pinger(lab) as pinger:
            await open_sockets(lab, pinger)
            await asyncio.sleep(trial.pick(2, 0.5))
            raised = time.monotonic()
            await lab.raise_links()
            answers = await _ping_in_turn(pinger, pairs, raised)
        for figure, window in ("first", slice(first)), ("later", slice(first, None)):
            expected = sum(best.chance(*pair) for pair in pairs[window])
            trial.note(f"lossy_map_{figure}_share", sum(answers[window]) / expected)
        if trial.router == BABELD_FAST:  # It never rests, and would load the next router's turn.
            after = rate = (await idle.window(lab, trial.pick(_FAST_WINDOW_S, 1)))[0]
        else:
            (after, _), (rate, _) = await asyncio.gather(
                idle.window(lab, trial.pick(AFTER_S, 1)), idle.at_rest(trial, lab, raised)
            )
        trial.note("lossy_map_after_bytes_per_s", after)
        trial.note("lossy_map_idle_bytes_per_s", rate)
        if not lab.router:
            text, took = await timed_map(lab, pairs[0][0])
            states = [node["properties"]["state"] for node in json.loads(text)["nodes"]]
            trial.note("lossy_map_walk_s", took)
            trial.note("lossy_map_walk_share", states.count("answered") / len(graph))


async def _ping_in_turn(pinger: Pinger, pairs: Sequence[Pair], started: float) -> list[bool]:
    async def ping(number: int, pair: Pair) -> bool:
        await asyncio.sleep(started + number / PINGS_PER_S - time.monotonic())
        return await pinger.ping(*pair, timeout=ANSWER_WITHIN_S) is not None

    return await asyncio.gather(*(ping(*numbered) for numbered in enumerate(pairs)))
