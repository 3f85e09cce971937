"""What the `lab` commands print."""

import sys
import time
from typing import TYPE_CHECKING, Any

from genroutd.cli.common.output import print_table, printable
from genroutd.lab import Lab
from genroutd.lab.record import Link
from genroutd.units import format_rate

if TYPE_CHECKING:
    from genroutd.lab.check import Report


class ProgressLine:
    """Progress on standard error: one line on a terminal, and a line every few seconds in a log."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._shown = time.monotonic()

    def __call__(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() - self._shown >= (0.1 if self._terminal else 3):
            self._shown = time.monotonic()
            text = f"{stage}: {done} of {total}"
            print(f"\r{text}\x1b[K\r" if self._terminal else f"{text}\n", end="", file=sys.stderr)

    def __enter__(self) -> "ProgressLine":
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            print("\x1b[K", end="", file=sys.stderr, flush=True)


def status_document(lab: Lab) -> dict[str, Any]:
    return {
        "name": lab.name,
        "radio": lab.radio,
        "user_namespace": lab.user_namespace,
        "authority": lab.authority and str(lab.authority),
        "nodes": [
            {
                "name": node.name,
                "namespace": node.namespace,
                "ip": node.ip,
                "pid": node.pid,
                "socket": None if lab.router else str(node.socket),
                "state_dir": str(node.state_dir),
                "log": str(node.log),
                "pss_kb": node.process.pss_kb() if node.process else None,
            }
            for node in lab.nodes.values()
        ],
        "links": [
            vars(link) | {"interfaces": [lab.interface(*ends) for ends in _both_ways(link)]}
            for link in lab.links
        ],
    }


def _both_ways(link: Link) -> tuple[tuple[str, str], ...]:
    return (link.a, link.b), (link.b, link.a)


def print_status(lab: Lab) -> None:
    from genroutd.topology.labels import titles  # `lab exec` starts sooner without networkx.

    nodes = status_document(lab)["nodes"]
    called = titles({name: node.label for name, node in lab.nodes.items()})
    rows = [(called[n["name"]], n["ip"], n["pid"] or "stopped", n["namespace"]) for n in nodes]
    print_table(rows, header=("node", "ip", "pid", "namespace"))
    sizes = [node["pss_kb"] for node in nodes if node["pss_kb"]]
    memory = f"; {sum(sizes) / len(sizes) / 1000:.1f} MB (PSS) a router" if sizes else ""
    print(f"\n{len(nodes)} nodes, {sum(link.state == 'up' for link in lab.links)} links up{memory}")
    for link in lab.links:
        if link != Link(link.a, link.b) and not (lab.radio and link.state != "up"):
            print(describe(link))


def describe(link: Link) -> str:
    words = [link.state]
    if link.rate_bps:
        words.append(f"{format_rate(link.rate_bps)} with a queue of {link.queue_packets}")
    if link.delay_ms:
        words.append(f"{link.delay_ms:g} ms each way")
    if link.loss != link.loss_back:
        words.append(f"{link.loss * 100:g}% loss there and {link.loss_back * 100:g}% back")
    elif link.loss:
        words.append(f"{link.loss * 100:g}% loss each way")
    return printable(f"{link.a} - {link.b}: {', '.join(words)}")


def percent(share: float) -> str:
    """Return `share` as a percentage that is 100% only if nothing is missing."""
    return "100%" if share == 1 else f"{min(share, 0.9999):.2%}"


def _beside_best(share: float, best: float) -> str:
    if best in (0, 1):
        return percent(share)
    return f"{percent(share)}; best paths {percent(best)}; ratio {share / best:.2f}"


def print_weakly_linked(names: list[str]) -> None:
    if names:
        print(printable(f"Only hopeless links reach: {', '.join(names)}"))


def print_report(report: "Report") -> None:
    rows: list[tuple[str, object]] = [
        ("pairs", report.pairs),
        ("delivered", _beside_best(report.delivered, report.best_delivered)),
    ]
    if report.lossy:
        rows.append(("usable pairs", report.usable_pairs))
        if report.usable_delivered is not None and report.usable_best_delivered:
            ours, best = report.usable_delivered, report.usable_best_delivered
            rows.append(("delivered of those", _beside_best(ours, best)))
            rows.append(("needed to pass", percent(report.usable_needed or 0)))
    if report.delivered_greedy is not None:
        rows.append(("by greedy steps alone", percent(report.delivered_greedy)))
    if report.stretch is not None:
        rows.append(("stretch", f"{report.stretch:.3f} (worst {report.stretch_max:.2f})"))
    if report.loops is not None:
        rows.append(("loops", report.loops))
    print_table(rows)
    print_weakly_linked(report.weakly_linked)
    for failure in [] if report.lossy and report.passed else report.failures[:10]:
        print(printable("lost: {source} to {target}: {error}".format(**failure)))
