"""How long DNS takes for a node's name, beside a first ping."""

import asyncio
import socket
import statistics
import time

import dns.message
import dns.rcode

from genroutd.bench.first_packet import PAIRS, PAUSE_S, new_pairs
from genroutd.bench.trial import Trial
from genroutd.daemon.config.options import load_config
from genroutd.errors import GenroutdError
from genroutd.lab import Lab
from genroutd.lab.traffic.ping import Pinger
from genroutd.topology import load

UNKNOWN = 5
LIMIT_S = 10


async def names(trial: Trial) -> None:
    async with await trial.up(load(trial.pick("grid:7x7", "grid:2x2"))) as lab:
        known, pings = [], []
        with Pinger(lab) as pinger:
            pairs = await new_pairs(trial, lab, pinger, 2 * PAIRS)
            for asking, pinging in zip(pairs[::2], pairs[1::2], strict=True):
                known.append(await _time_to_answer(lab, *asking, dns.rcode.NOERROR))
                await asyncio.sleep(PAUSE_S)
                if echo := await pinger.ping(*pinging):
                    pings.append(echo.rtt_s)
                await asyncio.sleep(PAUSE_S)
        if not pings:
            raise GenroutdError("no pair answered its first ping")
        unknown = [
            await _time_to_answer(lab, node, f"nobody{number}", dns.rcode.NXDOMAIN)
            for number, (node, _) in enumerate(pairs[: trial.pick(UNKNOWN, 1)])
        ]
        trial.note("name_ms", 1000 * statistics.median(known))
        trial.note("name_over_first_ping", statistics.median(known) / statistics.median(pings))
        trial.note("unknown_name_s", max(unknown))


async def _time_to_answer(lab: Lab, node: str, name: str, expected: dns.rcode.Rcode) -> float:
    defaults = load_config(None, {})
    question = dns.message.make_query(f"{name}.{defaults.dns_domain}", "AAAA").to_wire()
    with lab.socket(node, socket.AF_INET, socket.SOCK_DGRAM) as client:
        client.settimeout(LIMIT_S)
        started = time.monotonic()
        client.sendto(question, (defaults.dns_address, defaults.dns_port))
        try:
            answer = client.recv(4096)
        except TimeoutError:
            raise GenroutdError(f"node {node} gave no answer for {name}") from None
        taken = time.monotonic() - started
    if (code := dns.message.from_wire(answer).rcode()) != expected:
        raise GenroutdError(f"node {node} answered {code.name} for {name}")
    return taken
