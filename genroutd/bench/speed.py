"""The data path: throughput, small packets and round trips along a line."""

import asyncio
import contextlib
import json
import re
import statistics
from collections.abc import AsyncIterator
from typing import Any

from genroutd.bench.probes import output_of, ready, running
from genroutd.bench.routers import OURS
from genroutd.bench.trial import Trial
from genroutd.errors import GenroutdError
from genroutd.lab import Lab
from genroutd.lab.waiting import until_none
from genroutd.topology import load

HOPS = (1, 4)
SMALL_BYTES = 64
_OFFLOADS = (
    "tso", "gso", "gro", "tx-gso-list",
    "tx-udp-segmentation", "tx-udp_tnl-segmentation", "tx-udp_tnl-csum-segmentation",
)  # fmt: skip
_PORT = 5201  # iperf3's.


async def speed(trial: Trial) -> None:
    seconds = f"-t{trial.pick(2, 1)}"
    async with await trial.up(load(f"line:{max(HOPS) + 1}")) as lab:
        await ready(lab)
        if trial.router == OURS:
            path = (await lab.ask("1", "status"))["datapath"]
            if not path["kernel_path"]:
                raise GenroutdError(f"the kernel path is off: {path['kernel_path_reason']}")
        await asyncio.sleep(trial.pick(1, 0))  # Lets the routers finish starting.
        for hops in HOPS:
            target = str(hops)
            trial.note(f"round_trip_{hops}_ms", await _round_trip(lab, target, trial.pick(100, 10)))
            tcp = await received(lab, "0", target, lab.ip(target), seconds)
            trial.note(f"tcp_{hops}_mbit_per_s", tcp["bits_per_second"] / 1e6)
            small = "--udp", "-b0", f"-l{SMALL_BYTES}"
            udp = await received(lab, "0", target, lab.ip(target), seconds, *small)
            trial.note(f"small_{hops}_packets_per_s", udp["bytes"] / SMALL_BYTES / udp["seconds"])
        for name, neighbour in (ends for link in lab.graph().edges for ends in (link, link[::-1])):
            off = (word for offload in _OFFLOADS for word in (offload, "off"))
            await output_of(lab, name, "ethtool", "-K", lab.interface(name, neighbour), *off)
        tcp = await received(lab, "0", target, lab.ip(target), seconds)
        trial.note("tcp_frames_mbit_per_s", tcp["bits_per_second"] / 1e6)


@contextlib.asynccontextmanager
async def iperf_server(lab: Lab, name: str) -> AsyncIterator[None]:
    async def obstacle() -> str | None:
        listening = await output_of(lab, name, "ss", "-Hltn", f"sport = :{_PORT}")
        return None if listening else "iperf3 is not listening"

    async with running(lab, name, "iperf3", "--server", "--one-off", "--interval=0"):
        await until_none(obstacle, 10)
        yield


async def received(lab: Lab, source: str, target: str, address: str, *flags: str) -> Any:
    async with iperf_server(lab, target):
        output = await output_of(lab, source, "iperf3", "--json", "-c", address, *flags)
    try:
        report = json.loads(output)
        if "error" in report:
            raise GenroutdError(f"iperf3: {report['error']}")
        return report["end"]["sum_received"]
    except (ValueError, KeyError):
        raise GenroutdError("iperf3 did not say what was received; 3.11 or later does") from None


async def _round_trip(lab: Lab, target: str, count: int) -> float:
    """Use `ping`: the time that Python takes to notice a reply would hide the differences."""
    output = await output_of(lab, "0", "ping", "-n", "-i0.005", f"-c{count}", lab.ip(target))
    times = [float(text) for text in re.findall(r"time=([\d.]+) ms", output)]
    if not times:
        raise GenroutdError(f"no ping was answered over {target} hops")
    return statistics.median(times)
