"""What a pair's first packet costs: alone, and in a crowd."""

import asyncio
import statistics
import time

from genroutd.bench.probes import Pair, all_pairs, open_sockets, ready
from genroutd.bench.trial import Trial
from genroutd.errors import GenroutdError
from genroutd.lab import Lab
from genroutd.lab.traffic.ping import Pinger
from genroutd.topology import load

PAIRS, PAUSE_S = 100, 0.03
BURST, BURST_GAP_S, BURST_WAIT_S = 1000, 0.002, 3
SETTLE_S = 5


async def new_pairs(trial: Trial, lab: Lab, pinger: Pinger, count: int) -> list[Pair]:
    """Wait until the mesh is at rest. `ready` takes its pairs from the other end of the list."""
    await ready(lab)
    await open_sockets(lab, pinger)
    await asyncio.sleep(trial.pick(SETTLE_S, 0))
    return all_pairs(lab.graph())[-count:]


async def first_ping(trial: Trial) -> None:
    async with await trial.up(load(trial.pick("grid:7x7", "grid:2x2"))) as lab:
        times: dict[str, list[float]] = {"first": [], "second": []}
        with Pinger(lab) as pinger:
            for pair in await new_pairs(trial, lab, pinger, PAIRS):
                for taken in times.values():
                    if echo := await pinger.ping(*pair):
                        taken.append(echo.rtt_s)
                    await asyncio.sleep(PAUSE_S)
        for which, taken in times.items():
            if not taken:
                raise GenroutdError(f"no pair answered its {which} ping")
            trial.note(f"{which}_ping_ms", 1000 * statistics.median(taken))


async def burst(trial: Trial) -> None:
    async with await trial.up(load(trial.pick("line:50", "line:4"))) as lab:
        with Pinger(lab) as pinger:
            pairs, pings = await new_pairs(trial, lab, pinger, BURST), []
            started = time.monotonic()
            for number, pair in enumerate(pairs):
                await asyncio.sleep(started + number * BURST_GAP_S - time.monotonic())
                pings.append(asyncio.create_task(pinger.ping(*pair, timeout=4 * BURST_WAIT_S)))
            times = [echo.rtt_s for echo in await asyncio.gather(*pings) if echo]
        timely = sum(taken <= BURST_WAIT_S for taken in times)
        trial.note("burst_answered_percent", 100 * timely / len(pairs))
        trial.note("burst_lost", len(pairs) - len(times))
        trial.note("burst_slowest_s", max(times, default=0))
