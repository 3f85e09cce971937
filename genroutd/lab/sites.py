"""A testbed of sites: members behind NATs that dial a hub, across a node that is the Internet."""

import asyncio
import dataclasses
import subprocess
from collections.abc import Mapping, Sequence
from typing import TypeVar

import networkx as nx

from genroutd.errors import GenroutdError, InputError
from genroutd.lab import linux
from genroutd.lab.options import LabOptions, NodeOptions
from genroutd.lab.testbed import Lab

HUB, INTERNET = "hub", "internet"
KINDS = {
    "keeps": "behind a NAT that keeps its port",
    "changes": "behind a NAT that takes a new port for each destination",
    "blocked": "behind a NAT that passes no UDP",
    "public": "with a public address",
}
MAX_SITES = 200
HUB_ADDRESS = "198.18.0.2"
_FORWARD = "echo 1 >/proc/sys/net/ipv4/ip_forward"
_NAT = """nft 'table ip nat {{
    chain out {{ type nat hook postrouting priority 100; oifname {wan} masquerade {how}; }}
    chain input {{ type filter hook input priority 0; iifname {wan} ct state new drop; }}
    chain forward {{ type filter hook forward priority 0; {drop} }}
}}'"""

L = TypeVar("L", bound=Lab)


def nat_of(site: str) -> str:
    return f"nat-{site}"


def public_address(sites: Mapping[str, str], site: str) -> str:
    return f"198.18.{list(sites).index(site) + 1}.2"


def parse_sites(words: Sequence[str]) -> dict[str, str]:
    """Read NAME=KIND. In place of a kind, the name of an earlier site shares that one's NAT."""
    sites: dict[str, str] = {}
    for word in words:
        name, _, kind = word.partition("=")
        shares = sites.get(kind) in KINDS.keys() - {"public"}
        if not name or not (kind in KINDS or shares):
            kinds = f"{', '.join(KINDS)}, or an earlier site whose NAT it shares"
            raise InputError(f"{word!r:.60}: a site is NAME=KIND, and the kinds are {kinds}")
        if name in (HUB, INTERNET, *KINDS, *sites) or name.startswith(nat_of("")):
            raise InputError(f"{name!r:.60}: that name is taken")
        sites[name] = kind
    if not 0 < len(sites) <= MAX_SITES:
        raise InputError(f"there must be from 1 to {MAX_SITES} sites")
    return sites


async def up_sites(
    sites: Mapping[str, str], options: LabOptions, kind: type[L], *, start: bool = True
) -> L:
    """Build it. Without `start`, no router runs yet."""
    if options.router or options.radio:
        raise InputError("sites run genroutd, on cables")
    if missing := [name for name in ("ip", "nft") if not linux.find_program(name)]:
        raise GenroutdError(f"sites need {missing[0]}: install iproute2 and nftables")
    gateways = {
        name: INTERNET if its == "public" else nat_of(name if its in KINDS else its)
        for name, its in sites.items()
    }
    nats = [nat_of(name) for name, its in sites.items() if its in KINDS and its != "public"]
    graph = nx.Graph([(HUB, INTERNET), *gateways.items(), *((nat, INTERNET) for nat in nats)])
    roles = {HUB: ["--accept-peers"]} | {name: ["--peer", HUB_ADDRESS] for name in sites}
    nodes = dict(options.nodes)
    for name in graph:
        own = nodes.get(name, NodeOptions())
        nodes[name] = NodeOptions([*roles.get(name, ()), *own.arguments], own.environment, False)
    lab = await kind.up(graph, dataclasses.replace(options, nodes=nodes, private=True, hub=HUB))
    try:
        await _configure(lab, sites, gateways)
        await asyncio.gather(*map(lab.start, roles if start else ()))
    except BaseException:
        await lab.down()
        raise
    return lab


async def _configure(lab: Lab, sites: Mapping[str, str], gateways: Mapping[str, str]) -> None:
    scripts: dict[str, list[str]] = {name: [] for name in lab.nodes}

    def wire(host: str, router: str, address: str) -> None:
        gateway = address.rpartition(".")[0] + ".1"
        scripts[router] += (
            _FORWARD,
            f"ip address add {gateway}/24 dev {lab.interface(router, host)}",
        )
        scripts[host].append(f"ip address add {address}/24 dev {lab.interface(host, router)}")
        scripts[host].append(f"ip route add default via {gateway} metric 600")

    wire(HUB, INTERNET, HUB_ADDRESS)
    for number, (name, kind) in enumerate(sites.items(), 1):
        gateway, public = gateways[name], public_address(sites, name)
        wire(name, gateway, public if kind == "public" else f"192.168.{number}.2")
        if gateway == nat_of(name):
            wire(gateway, INTERNET, public)
            how, drop = (
                "random" * (kind == "changes"),
                "meta l4proto udp drop;" * (kind == "blocked"),
            )
            scripts[gateway].append(
                _NAT.format(wan=lab.interface(gateway, INTERNET), how=how, drop=drop)
            )
    for name, lines in scripts.items():
        command = lab.command(name, ["sh", "-ec", "\n".join(lines)])
        done = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        if done.returncode:
            raise GenroutdError(f"cannot set {name!r} up: {' '.join(done.stderr.split())}")
