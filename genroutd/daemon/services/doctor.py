"""The `doctor` command: why a node has no neighbours or no route."""

import ipaddress
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from genroutd.daemon.config import PEER
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.service import Service
from genroutd.daemon.services.trace import parse_ip
from genroutd.errors import GenroutdError
from genroutd.wire import CONTROL_PORT, DATA_PORT, MULTICAST_GROUP

OK, WARNING, PROBLEM = "ok", "warning", "problem"
_LOSSY = 0.2


class Finding(NamedTuple):
    level: str
    subject: str
    text: str


class Doctor(Service):
    def start(self) -> None:
        self.daemon.commands["doctor"] = self._examine

    async def _examine(self, request: Request) -> list[dict[str, str]]:
        daemon = self.daemon
        ip = None if request.get("ip") is None else parse_ip(request["ip"])
        status, neighbours = daemon.status(), daemon.router.neighbours()
        interfaces = daemon.commands["interfaces"]({})
        findings = [
            *examine_links(status, interfaces, neighbours, daemon.last_send_error),
            *examine_node(status),
        ]
        network = ipaddress.IPv6Network(daemon.config.settings.prefix)
        findings += self._examine_route(ip or network[0xFFFF])
        if ip:
            findings.append(await self._examine_way(ip))
        return [finding._asdict() for finding in findings]

    def _examine_route(self, ip: ipaddress.IPv6Address) -> Iterator[Finding]:
        device = self.daemon.device
        if device is None or ip == self.daemon.router.ip:
            return
        if self.daemon.netlink.interface_towards(str(ip)) != device.index:
            advice = f"see `ip link show {device.name}` and `ip route get {ip}`"
            yield Finding(PROBLEM, "route", f"the host does not route {ip} to the mesh; {advice}")

    async def _examine_way(self, ip: ipaddress.IPv6Address) -> Finding:
        try:
            trace = await self.daemon.commands["trace"]({"ip": str(ip)})
        except GenroutdError as error:
            advice = "check the address with `genroutd status` there, and run doctor there too"
            return Finding(PROBLEM, "destination", f"{error}; {advice}")
        hops = len(trace["path"]) - 1
        text = f"{ip} answers, {hops} hop{'' if hops == 1 else 's'} away"
        return Finding(OK, "destination", text)


def examine_links(
    status: Mapping[str, Any],
    interfaces: list[dict[str, Any]],
    neighbours: list[dict[str, Any]],
    send_errors: Mapping[str, str],
) -> Iterator[Finding]:
    # A spare interface with nobody on it is a problem only for a node that has nobody at all.
    idle = WARNING if neighbours else PROBLEM
    ports = f"UDP ports {CONTROL_PORT} and {DATA_PORT}"
    silence = {}
    for row in interfaces:
        if row["in_use"]:
            silence[row["name"]] = (
                f"no other node is heard; one must run genroutd on this link, and firewalls must"
                f" pass {ports}, multicast to {MULTICAST_GROUP} and ICMPv6"
            )
        else:
            yield Finding(idle, row["name"], f"not in use: {row['reason']}")
    for peer in status["peers"]:
        name = PEER + peer["address"]
        if peer["source"]:
            silence[name] = (
                f"no answer; it must list {peer['source']} among its own peers, and firewalls"
                f" must pass {ports}"
            )
        else:
            text = "the host has no route to it outside the mesh, or it is this host's own address"
            yield Finding(idle, name, text)
    for name, silent in silence.items():
        here = [row for row in neighbours if row["interface"] == name]
        refused = [row for row in status["refused"] if row["interface"] == name]
        for row in refused:
            yield Finding(idle, name, f"{row['link_address']} is no neighbour: {row['reason']}")
        if name in send_errors:
            text = f"cannot send: {send_errors[name]}; check the firewall and the link's queue"
            yield Finding(idle, name, text)
        elif not here and not refused:
            yield Finding(idle, name, silent)
        if here:
            yield Finding(OK, name, f"{len(here)} neighbour{'' if len(here) == 1 else 's'}")
        for row in here:
            if (row["loss"] or 0) >= _LOSSY:
                text = (
                    f"the link to {row['name'] or row['ip']} loses {row['loss']:.0%} of datagrams"
                )
                yield Finding(WARNING, name, text)
    if not silence and not interfaces and not status["peers"]:
        yield Finding(PROBLEM, "config", "it names no interface and no peer")


def examine_node(status: Mapping[str, Any]) -> Iterator[Finding]:
    if not status["device"]:
        needs = 'it needs CAP_NET_ADMIN, /dev/net/tun, and tun not "off"'
        yield Finding(PROBLEM, "device", f"there is no gen0, so programs have no route; {needs}")
    if status["clones"]:
        advice = "on one of them, stop the daemon and delete identity.json in its state directory"
        yield Finding(PROBLEM, "identity", f"two nodes have one identity (see status); {advice}")
    if not status["authenticated"]:
        yield Finding(WARNING, "key", "there is none, so anyone on a link can join the mesh")
    if faults := status["counters"].get("internal_faults"):
        yield Finding(WARNING, "daemon", f"{faults} internal faults; please report the log")
    if not status["converged"]:
        text = "not converged yet; if that lasts, look in the log for a link that comes and goes"
        yield Finding(WARNING, "addresses", text)
    elif status["neighbours"]:
        yield Finding(OK, "addresses", f"converged in epoch {status['epoch']}")
