"""What is wrong with the interfaces, the peers and the links over them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from genroutd.core.neighbours.data_check import BLOCKED, FULL, NEEDS_CHECKSUMS, explain
from genroutd.core.neighbours.handshake import ONE_WAY, TOO_OLD
from genroutd.core.peers.tunnel import BY_TLS, PEER
from genroutd.daemon.reports.ways import describe_way
from genroutd.daemon.services.doctor.finding import OK, PROBLEM, WARNING, Finding, counted
from genroutd.daemon.services.interfaces import MANAGER_ADVICE
from genroutd.units import format_rate
from genroutd.wire import CONTROL_PORT, DATA_PORT, MULTICAST_GROUP, OUTER_HEADERS

LOSSY = 0.2
_MOST_WAYS = 20
_PORTS = f"UDP ports {CONTROL_PORT} and {DATA_PORT}"

Row = dict[str, Any]


class Troubles(NamedTuple):
    """By interface."""

    send_errors: Mapping[str, str]
    lost: Mapping[str, str]


def examine_interfaces(
    status: Mapping[str, Any], interfaces: list[Row], links: list[Row], troubles: Troubles
) -> Iterator[Finding]:
    def idle(name: str, text: str, *, faulty: bool = False) -> Finding:
        """A spare interface that never had anybody is no fault, at a node that has somebody."""
        lost = troubles.lost.get(name)
        level = PROBLEM if faulty or lost or not status["neighbours"] else WARNING
        return Finding(level, name, f"{text} ({lost})" if lost else text)

    silence = {}
    for row in interfaces:
        name = row["name"]
        if not row["in_use"]:
            yield idle(name, f"not in use: {row['reason']}", faulty=row.get("connected", False))
            continue
        if row["address_removed"]:
            text = f"another program lately removed its link-local address; {MANAGER_ADVICE}"
            yield Finding(WARNING, name, text)
        silence[name] = (
            f"no other node is heard; one must run genroutd on this link, and firewalls must"
            f" pass {_PORTS}, multicast to {MULTICAST_GROUP} and ICMPv6"
        )
    for peer in status["peers"]:
        name = PEER + peer["address"]
        if peer["by"] == "tls":
            text = (
                "UDP does not pass, so the link uses TLS, which is slower and has no direct links"
            )
            yield Finding(WARNING, name, text)
            silence[name + BY_TLS] = "no answer"
        elif peer["problem"]:
            yield idle(name, peer["problem"])
        else:
            silence[name] = (
                f"no answer; it must have our key, and set accept_peers or list {peer['source']};"
                " firewalls must pass its peer_port"
            )
    for peer in status["accepted_peers"]:
        if any(row["interface"] == PEER + peer["address"] for row in links):
            silence[PEER + peer["address"]] = "no answer"
    for row in status["refused"]:
        if row["interface"].startswith(PEER) and row["interface"] not in silence:
            yield idle(row["interface"], f"is no neighbour: {row['reason']}")
    if status["tls_problem"]:
        yield Finding(WARNING, "accept_peers", status["tls_problem"])
    if status["accept_peers"] and not status["accepted_peers"]:
        yield idle("accept_peers", "no peer has dialled; firewalls must pass UDP to our peer_port")
    for name, silent in silence.items():
        here = [row for row in links if row["interface"] == name]
        refused = [row for row in status["refused"] if row["interface"] == name]
        for row in refused:
            text = f"{row['link_address']} is no neighbour: {row['reason']}"
            yield idle(name, text, faulty=row["reason"] in (ONE_WAY, TOO_OLD) and not here)
        if error := troubles.send_errors.get(name):
            text = f"cannot send: {error}; check the firewall and the link's queue"
            yield Finding(PROBLEM, name, text)
        elif not here and not refused:
            yield idle(name, silent)
        if working := sum(not row["suspect"] for row in here):
            yield Finding(OK, name, counted(working, "neighbour"))
    if not (interfaces or status["peers"] or status["accept_peers"]):
        yield Finding(PROBLEM, "config", "it names no interface and no peer")


def examine_ways(status: Mapping[str, Any]) -> Iterator[Finding]:
    """A way by the hub works, so it is no fault."""
    for row in status["direct"][:_MOST_WAYS]:
        yield Finding(OK, "way", describe_way(row))


def examine_link(link: Row, needs_checksums: list[Row]) -> Iterator[Finding]:
    interface, who = link["interface"], link["name"] or link["ip"]
    if link["suspect"]:
        advice = f"check that it runs, the link, and that firewalls pass {_PORTS} and ICMPv6"
        yield Finding(PROBLEM, interface, f"{who} has stopped answering; {advice}")
        return
    for key in ("mtu", "reverse_mtu"):
        room = max(link[key] - OUTER_HEADERS, 0)
        if room == BLOCKED or (room < FULL and not interface.startswith(PEER)):
            yield Finding(PROBLEM, interface, f"{who}: {explain(room, outward=key == 'mtu')}")
        elif room < FULL and key == "mtu":
            text = f"the path to {who} carries {room} bytes in a datagram; larger ones go in parts"
            yield Finding(OK, interface, text)
    if {"interface": interface, "link_address": link["link_address"]} in needs_checksums:
        yield Finding(WARNING, interface, f"{who}: {NEEDS_CHECKSUMS}")
    rate = link["rate_bps"] and f"{format_rate(link['rate_bps'])} ({link['rate_source']})"
    load = f"{format_rate(link['load_bps'])} of {rate or 'an unknown rate'}"
    if link["full"]:
        yield Finding(WARNING, interface, f"the link to {who} is full; we send {load}")
    else:
        yield Finding(OK, interface, f"{who}: we send {load}" + "; it is a spare" * link["spare"])
    if (loss := max(link["loss"], link["reverse_loss"])) >= LOSSY:
        yield Finding(WARNING, interface, f"the link to {who} loses {loss:.0%} of datagrams")
