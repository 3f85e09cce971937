"""The `doctor` command: why traffic cannot pass, or is going round a fault."""

import asyncio
import ipaddress
from collections.abc import Iterator, Mapping
from typing import Any

from genroutd.core.base.prefixes import parse_prefix
from genroutd.core.describe import describe_link
from genroutd.core.services.questions import Topic
from genroutd.daemon.control.server import Request
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.services.asking import ask_node
from genroutd.daemon.services.destination import Address, address_of, parse_destination
from genroutd.daemon.services.doctor.finding import OK, PROBLEM, WARNING, Finding, counted
from genroutd.daemon.services.doctor.guards import examine_guards, guard_over
from genroutd.daemon.services.doctor.host import examine_host, examine_prefixes
from genroutd.daemon.services.doctor.links import (
    Troubles,
    examine_interfaces,
    examine_link,
    examine_ways,
)
from genroutd.daemon.services.doctor.node import examine_member, examine_node, examine_transit
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError

CHECKING_TIME = 5.0
RULES_PATIENCE = 2.0
POLL = 0.02


async def examine_locally(
    daemon: Daemon, status: Mapping[str, Any], *, each_link: bool
) -> list[Finding]:
    """Judge what the node knows already, with no probe."""
    router, host = daemon.router, await daemon.commands["host"]({})
    links = [describe_link(link, router.node) for link in router.links.ready]
    troubles = Troubles(daemon.last_send_error, router.links.lost)
    policy, unchecked = router.transit.policy, status["datapath"]["needs_checksums"]
    cut_off = [link.name for link in policy.dependants()] if policy.in_effect else []
    return [
        *examine_interfaces(status, daemon.commands["interfaces"]({}), links, troubles),
        *(found for link in links if each_link for found in examine_link(link, unchecked)),
        *examine_ways(status),
        *examine_member(status),
        *examine_node(status),
        *examine_transit(status, cut_off),
        *examine_host(status, host),
        *examine_prefixes(status, host),
    ]


class Doctor(Service):
    def start(self) -> None:
        self.daemon.commands["doctor"] = self._examine

    async def _examine(self, request: Request) -> list[dict[str, str]]:
        daemon, router = self.daemon, self.daemon.router
        ip = None if request.get("ip") is None else parse_destination(request["ip"])
        if request.get("probe", True):
            await self._check_links()
        status = daemon.status()
        findings = await examine_locally(daemon, status, each_link=True)
        at_work = [parse_prefix(row["prefix"]) for row in status["guards"] if row["at_work"]]
        if ip and not isinstance(ip, str) and (guard := guard_over(ip.packed, at_work)):
            findings += examine_guards([guard], running=True, level=PROBLEM)
            return [finding._asdict() for finding in findings]
        findings += examine_guards(at_work, running=True)
        if ip is None or (not isinstance(ip, str) and ip.is_multicast):
            findings += self._examine_route(ip or ipaddress.IPv6Address(router.node.ip_of(0xFFFF)))
        else:
            findings += await self._examine_way(ip)
        return [finding._asdict() for finding in findings]

    async def _check_links(self) -> None:
        """An idle link is not watched, so what is known of it may be old."""
        daemon, router = self.daemon, self.daemon.router
        deadline = daemon.now() + CHECKING_TIME
        router.check_links(daemon.now())
        daemon.pump()
        while router.checking_links and daemon.now() < deadline:
            await asyncio.sleep(POLL)

    async def _examine_way(self, wanted: Address | str) -> list[Finding]:
        try:
            ip = await address_of(self.daemon, str(wanted))
            trace = await self.daemon.commands["trace"]({"ip": str(ip)})
        except GenroutdError as error:
            advice = "; check it with `genroutd status` there, and run doctor along the way"
            return [Finding(PROBLEM, "destination", f"{error}{advice * (';' not in str(error))}")]
        node, hops = trace["hops"][-1], counted(len(trace["path"]) - 1, "hop")
        if node == str(self.daemon.router.ip):
            return [Finding(OK, "destination", f"{ip} is served by this node")]
        who = ip if node == str(ip) else f"{node}, which serves {ip},"
        found = [*self._examine_route(ip)] or [*self._examine_source(ip)]
        found += await self._examine_rules(node)
        return [*found, Finding(OK, "destination", f"{who} answers, {hops} away")]

    async def _examine_rules(self, node: str) -> list[Finding]:
        router = self.daemon.router
        if not router.roster:
            return []
        node_id = router.node.id_of(ipaddress.IPv6Address(node).packed) or 0
        answer = await ask_node(self.daemon, node_id, Topic.ACCESS, (), RULES_PATIENCE)
        if not (answer and answer[0] is True and type(answer[-1]) is tuple):
            return []
        own, admitted = router.roster.own, ", ".join(map(str, answer[-1]))
        groups = f"the groups {', '.join(own.groups)}" if own.groups else "no group"
        what = f"only to {admitted}" if admitted else "to nothing"
        text = (
            f"its `allow` admits {own.name!r}, which is in {groups}, {what}, and refuses the rest"
        )
        if "any" in answer[-1]:
            return []
        return [Finding(WARNING if admitted else PROBLEM, "access", text)]

    def _examine_route(self, ip: Address) -> Iterator[Finding]:
        device = self.daemon.device
        if device and self.daemon.netlink.interface_towards(str(ip)) != device.index:
            advice = f"see `ip route get {ip}` and `ip rule`"
            yield Finding(PROBLEM, "route", f"the host does not route {ip} to the mesh; {advice}")

    def _examine_source(self, ip: Address) -> Iterator[Finding]:
        router, source = self.daemon.router, self.daemon.netlink.source_towards(str(ip))
        own_ipv4 = self.daemon.config.settings.ipv4.partition("/")[0]
        if not self.daemon.device or source in (str(router.ip), own_ipv4):
            return
        known = router.prefixes.routes.describe()
        if not (source and any(p.covers(parse_prefix(source)) and not p.is_default for p in known)):
            cause = f"would send from {source}" if source else "has no address to send from"
            text = (
                f"this host {cause}, so no answer can come back; set ipv4, or announce its address"
            )
            yield Finding(PROBLEM, "source", text)
