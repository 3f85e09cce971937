"""One TCP upload that fills a slow link with a deep queue."""

from genroutd.bench.probes import ready
from genroutd.bench.transfers import goodputs, transferring
from genroutd.bench.trial import Trial
from genroutd.lab import Lab
from genroutd.topology import load

RATE_BPS = 1e6
QUEUE_PACKETS = 1000  # 12 s at that rate.
UPLOAD_S = 60  # TCP needs half of this to recover from the queue's first overflow.


async def slow_link(trial: Trial) -> None:
    length_s = trial.pick(UPLOAD_S, 2)
    async with await trial.up(load("line:2")) as lab:
        await lab.set_link("0", "1", rate_bps=RATE_BPS, queue_packets=QUEUE_PACKETS)
        await lab.converged()
        await ready(lab)
        before = await _closed(lab)
        # Every kernel has Reno, which fills the queue at once. CUBIC is slow to, and BBR does not.
        async with transferring(lab, "0", "1", algorithm="reno") as upload:
            (goodput,) = await goodputs([upload], 0, length_s)
        after = await _closed(lab)
        trial.note("slow_link_closed", max(after[name] - before[name] for name in lab.nodes))
        trial.note("slow_link_goodput_percent", 100 * goodput / RATE_BPS)


async def _closed(lab: Lab) -> dict[str, int]:
    statuses = {name: await lab.ask(name, "status") for name in lab.nodes}
    return {name: status["counters"].get("links_lost", 0) for name, status in statuses.items()}
