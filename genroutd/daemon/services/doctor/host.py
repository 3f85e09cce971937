"""What is wrong with gen0, the kernel path, and the prefixes that cross this host."""

from collections.abc import Iterator, Mapping
from typing import Any

from genroutd.daemon.services.doctor.finding import PROBLEM, WARNING, Finding

_MOST_LISTED = 10  # Of each kind. `status` has them all.


def examine_host(status: Mapping[str, Any], host: Mapping[str, Any]) -> Iterator[Finding]:
    if not status["device"]:
        needs = 'it needs CAP_NET_ADMIN, /dev/net/tun, and tun not "off"'
        yield Finding(PROBLEM, "device", f"there is no gen0, so programs have no route; {needs}")
    if host["unmended"]:
        yield Finding(PROBLEM, "device", f"{status['device']} {host['unmended']}")
    if host["fought_over"]:
        advice = "tell the network manager, or the script, to leave it alone"
        text = f"another program keeps undoing our work ({host['fought_over']}); {advice}"
        yield Finding(PROBLEM, "device", text)
    if host["unfiltered"]:
        yield Finding(PROBLEM, "firewall", host["unfiltered"])
    if host["unguarded"]:
        yield Finding(PROBLEM, "guards", host["unguarded"])
    if host["guards_full"]:
        text = "there are too many to keep new ones; `genroutd unguard` lifts those at work"
        yield Finding(PROBLEM, "guards", text)
    if host["shared_prefix"]:
        text = (
            f"another mesh on this host has {host['shared_prefix']} too, so a far node of this one"
            " is reached only by its name, or once it has spoken; give `members init` a --prefix"
        )
        yield Finding(WARNING, "prefix", text)
    for network in host["overlapped"]:
        text = "the nodes' network overlaps this network of the host's, and the narrower wins"
        yield Finding(PROBLEM, network, f"{text}; give the mesh another `ipv4` or `prefix`")
    if (reason := status["datapath"]["kernel_path_reason"]) not in (None, "turned off"):
        yield Finding(WARNING, "kernel path", f"the daemon forwards by itself: {reason}")


def examine_prefixes(status: Mapping[str, Any], host: Mapping[str, Any]) -> Iterator[Finding]:
    for key in host["forwarding_off"]:
        text = f"hosts behind this node are cut off while it does not forward; `sysctl {key}=1`"
        yield Finding(PROBLEM, "gateway", text)
    advice = "mend the host's way there, or set `withdraw = false` if it needs no route"
    for row in status["withdrawn"][:_MOST_LISTED]:
        mend = advice if "route" in row["reason"] else "check the uplink, and `uplink_check`"
        yield Finding(PROBLEM, row["prefix"], f"withdrawn: {row['reason']}; {mend}")
    withdrawn = {row["prefix"] for row in status["withdrawn"]}
    for prefix in [p for p in host["unrouted"] if p not in withdrawn][:_MOST_LISTED]:
        yield Finding(PROBLEM, prefix, f"announced, but the host has no route to it; {advice}")
    withheld = sorted(status["withheld"], key=lambda row: row["prefix"] not in host["refused"])
    for row in [row for row in withheld if row["prefix"] not in withdrawn][:_MOST_LISTED]:
        level = PROBLEM if row["prefix"] in host["refused"] else WARNING
        yield Finding(level, row["prefix"], f"gets no route into the mesh: {row['reason']}")
    for row in [row for row in status["prefixes"] if row["prefix"] in host["doubled"]][
        :_MOST_LISTED
    ]:
        text = (
            f"{row['holders']} nodes announce it, and each packet goes to the nearest; if those are"
            " different networks, renumber one, for the others are out of reach"
        )
        yield Finding(WARNING, row["prefix"], text)
    if (chosen := status["exit"]) not in (
        None,
        "nearest",
        *(row["name"] for row in status["exits"]),
    ):
        advice = "`genroutd exit` lists the others, and `genroutd exit --off` gives it up"
        yield Finding(PROBLEM, "exit", f"{chosen!r} is not in reach, so nothing leaves; {advice}")
    if host["over_limit"]:
        text = "some routes are past the limit, and not announced; narrow the rules"
        yield Finding(PROBLEM, "redistribute", text)
