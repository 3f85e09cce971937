"""What is wrong with the node itself, and its part in routing."""

import time
from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import Any

from genroutd.daemon.services.doctor.finding import OK, PROBLEM, WARNING, Finding

_MOST_NAMED = 5
_NOTICE = timedelta(days=14)


def examine_node(status: Mapping[str, Any]) -> Iterator[Finding]:
    if status["clones"] and status["member"]:
        this = "stands aside" if status["stands_aside"] else "had it first, and keeps it"
        text = f"two nodes use the membership of {status['name']!r}; this one {this}"
        yield Finding(PROBLEM, "identity", f"{text}; `genroutd members invite` gives one its own")
    elif status["clones"]:
        advice = "on one of them, stop the daemon and delete identity.json in its state directory"
        yield Finding(PROBLEM, "identity", f"two nodes have one identity (see status); {advice}")
    for row in status["duplicates"][:_MOST_NAMED]:
        text = f"{row['ip']} has {row['value']!r} too; give one of them another `{row['kind']}`"
        yield Finding(PROBLEM if row["kind"] == "ipv4" else WARNING, row["kind"], text)
    if status["dns_problem"]:
        yield Finding(WARNING, "dns", f"{status['dns_problem']}; see dns_address and dns_port")
    if not status["authenticated"]:
        yield Finding(WARNING, "key", "there is none, so anyone on a link can join the mesh")
    if faults := status["counters"].get("internal_faults"):
        yield Finding(WARNING, "daemon", f"{faults} internal faults; please report the log")
    if not status["converged"]:
        text = "not converged yet; if that lasts, look in the log for a link that comes and goes"
        yield Finding(WARNING, "addresses", text)
    elif status["neighbours"]:
        yield Finding(OK, "addresses", f"converged in epoch {status['epoch']}")


def examine_member(status: Mapping[str, Any]) -> Iterator[Finding]:
    member = status["member"]
    if member is None:
        return
    if member["objection"]:
        advice = "`genroutd members invite` lets it join anew"
        if "expired" in member["objection"]:
            advice = "`genroutd members renew` renews it"
        clock = "; if the date is wrong, set that" * ("expired" in member["objection"])
        yield Finding(PROBLEM, "member", f"this node {member['objection']}; {advice}{clock}")
    elif member["expires"] and member["expires"] <= str(date.today() + _NOTICE):
        text = f"its certificate ends on {member['expires']}; `genroutd members renew` renews it"
        yield Finding(WARNING, "member", text)
    if member["join_by"] and not member["objection"]:
        end = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(member["join_by"]))
        text = f"no member has seen this node yet; one must by {end}, unless this is the first"
        yield Finding(WARNING, "member", text)
    for name in member["used_twice"][:_MOST_NAMED]:
        text = "was used twice, so both its users are shut out; revoke it, and invite again"
        yield Finding(PROBLEM, "invitation", f"that of {name!r} {text}")
    if member["rival_authority"]:
        text = "two keys claim to follow one; it may be stolen, so use `genroutd members recover`"
        yield Finding(PROBLEM, "authority", text)
    if status["mode"] == "transitional":
        yield Finding(WARNING, "transitional", status["warning"])
    if member["storage_problem"]:
        yield Finding(WARNING, "revocations", member["storage_problem"])
    for prefix in member["ungranted"][:_MOST_NAMED]:
        text = "is not announced, since this member was not given it; see `genroutd members set`"
        yield Finding(PROBLEM, prefix, text)


def examine_transit(status: Mapping[str, Any], cut_off: list[str]) -> Iterator[Finding]:
    """`cut_off` are the neighbours that have no way round this node."""
    names = ", ".join(cut_off[:_MOST_NAMED])
    only_way = f", and is the only way to {names}" if cut_off else ""
    if not status["transit"]:
        mend = "`genroutd policy --transit on` or the setting `transit` changes that"
        text = f"this node refuses transit{only_way}; {mend}"
        yield Finding(PROBLEM if cut_off else WARNING, "transit", text)
    if status["draining"]:
        text = f"this node is drained{only_way}; `genroutd drain --undo` ends that"
        yield Finding(WARNING, "transit", text)
