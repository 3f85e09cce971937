"""A hub that many sites dial: what it costs when idle, and what a flood of handshakes does."""

import asyncio
import contextlib
import ipaddress
import secrets
import socket
import tempfile
import time
from pathlib import Path

import networkx as nx

from genroutd.bench.probes import output_of
from genroutd.bench.trial import Trial
from genroutd.lab import Lab, NodeOptions, usage
from genroutd.lab.waiting import until_none
from genroutd.wire import CONTROL_PORT, auth
from genroutd.wire.control import Hello, encode_hello

SITES = 200
REST_S, IDLE_S, FLOOD_S = 30, 40, 25  # The flood outlasts the silence that closes a link.
LINKING_LIMIT_S = 120
_FIRST = ipaddress.IPv4Address("10.0.0.0")
_HUB = str(_FIRST + 1)


async def hub(trial: Trial) -> None:
    sites = [f"site{number}" for number in range(trial.pick(SITES, 3))]
    graph, key = nx.Graph(("net", name) for name in ("hub", *sites)), secrets.token_bytes(32)
    trial.check_room(graph)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "key").write_text(key.hex())
        keyed = f"--key-file={folder}/key"
        nodes = dict.fromkeys(sites, NodeOptions((keyed, f"--peer={_HUB}")))
        nodes |= {"hub": NodeOptions((keyed, "--accept-peers")), "net": NodeOptions(start=False)}
        async with await trial.up(graph, nodes=nodes) as lab:
            await _route(lab, ["hub", *sites])

            async def obstacle() -> str | None:
                linked = (await lab.ask("hub", "status"))["neighbours"]
                return None if linked == len(sites) else f"only {linked} sites have linked"

            await until_none(obstacle, LINKING_LIMIT_S)
            await asyncio.sleep(trial.pick(REST_S, 1))
            pid, window_s = usage.pid_of(lab, "hub"), trial.pick(IDLE_S, 1)
            before = usage.cpu_s(pid)
            await asyncio.sleep(window_s)
            trial.note("hub_idle_cpu_percent", 100 * (usage.cpu_s(pid) - before) / window_s)
            rate = await asyncio.to_thread(_flood, lab, key, trial.pick(FLOOD_S, 1))
            trial.note("hub_flood_per_s", rate)
            statuses = [await lab.ask(name, "status") for name in ("hub", *sites)]
            trial.note("hub_links_lost", sum(s["counters"].get("links_lost", 0) for s in statuses))


async def _route(lab: Lab, hosts: list[str]) -> None:
    """Give each host a /31 to the node `net`."""
    in_net = ["echo 1 >/proc/sys/net/ipv4/ip_forward"]
    for number, name in enumerate(hosts):
        gateway = _FIRST + 2 * number
        in_net.append(f"ip address add {gateway}/31 dev {lab.interface('net', name)}")
        own = f"ip address add {gateway + 1}/31 dev {lab.interface(name, 'net')}"
        await output_of(lab, name, "sh", "-ec", f"{own}; ip route add default via {gateway}")
    await output_of(lab, "net", "sh", "-ec", "\n".join(in_net))


def _flood(lab: Lab, key: bytes, length_s: float) -> float:
    """Repeat a hello with a good MAC, which costs the hub most. Return how many went a second."""
    hello = auth.sign(encode_hello(Hello(1 << 62, 1 << 30, 1, 200)), key, "")
    sent, until = 0, time.monotonic() + length_s
    with lab.socket("net", socket.AF_INET, socket.SOCK_DGRAM) as stranger:
        while time.monotonic() < until:
            with contextlib.suppress(BlockingIOError):
                sent += bool(stranger.sendto(hello, (_HUB, CONTROL_PORT)))
    return sent / length_s
