"""The steps of the demonstration that are its own."""

import asyncio
import itertools
import subprocess
from typing import Any

import networkx as nx

from genroutd.lab import linux
from genroutd.lab.play import has_devices
from genroutd.lab.testbed import Lab
from genroutd.lab.traffic.pairs import choose_pairs
from genroutd.lab.waiting import Progress, map_bounded

MAX_PAIRS = 2500


async def why_no_ping(lab: Lab) -> str | None:
    if not await has_devices(lab):
        return "this user cannot open /dev/net/tun, so ordinary programs cannot use the mesh"
    if not linux.find_program("ping"):
        return "ping is not installed (iputils-ping has it)"
    return None


async def ping_pairs(lab: Lab, progress: Progress) -> tuple[int, int]:
    """Run the system's `ping` between pairs. Return how many were answered, and of how many."""
    pairs = choose_pairs(lab.graph(), MAX_PAIRS, seed=0)
    done = itertools.count(1)

    async def ping(pair: tuple[str, str]) -> bool:
        command = lab.command(pair[0], ["ping", "-n", "-c1", "-W3", lab.ip(pair[1])])
        ended = await asyncio.to_thread(subprocess.run, command, capture_output=True)
        progress("pinging", next(done), len(pairs))
        return ended.returncode == 0

    return sum(await map_bounded(ping, pairs, 4)), len(pairs)


async def long_path(lab: Lab) -> list[dict[str, Any]]:
    """Trace between two nodes that are far apart. Return each hop's name, ip, score and step."""
    graph = lab.graph()
    components: list[set[str]] = list(nx.connected_components(graph))
    largest = max(components, key=len)
    source = target = min(largest)
    for _ in range(2):
        source, target = target, list(nx.single_source_shortest_path_length(graph, target))[-1]
    names = {node.ip: name for name, node in lab.nodes.items()}
    traced = await lab.ask(source, "trace", ip=lab.ip(target))
    return [{"name": names.get(hop["ip"]), **hop} for hop in traced["path"]]
