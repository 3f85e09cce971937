"""`genroutd forecast`: try failures and new links on a map's twin."""

import argparse
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from genroutd.cli.common import simflags
from genroutd.cli.common.inputs import print_result
from genroutd.cli.common.output import add_json_flag, print_table, printable
from genroutd.cli.common.settings import acting_settings, add_settings_flags
from genroutd.cli.common.simflags import percent, whole_number
from genroutd.cli.study.sim import graph_from_flags
from genroutd.cli.study.topology import add_map_arguments
from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.sim.forecast.bottleneck import ASSUMED_RATE
from genroutd.sim.forecast.questions import NewLink, Row, forecast
from genroutd.sim.forecast.trial import Twin
from genroutd.sim.links import LinkSpec, link_with
from genroutd.topology import Map
from genroutd.topology.labels import labels_of, node_called, titles
from genroutd.units import format_rate, parse_delay_ms, parse_loss, parse_rate

MOST_NAMED = 4
_AFTER = "PINGS ANSWERED", "ROUND TRIP", "EACH FROM GATEWAYS"


def add_forecast(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_map_arguments(parser)
    add("--gateway", action="append", default=[], metavar="NODE", help="in place of the map's own")
    meaning = "try a new link: A B, and perhaps its rate, delay and loss; may be repeated"
    add("--link", action="append", default=[], nargs="+", metavar="WORD", help=meaning)
    meaning = "links and nodes to list (default: 5)"
    add("--top", type=whole_number(0, 1000), default=5, metavar="N", help=meaning)
    meaning = "pairs to ping in each case (default: 400)"
    add("--pairs", type=whole_number(1, 100_000), default=400, metavar="N", help=meaning)
    add("--rate", help=f"of links that have none (default: {format_rate(ASSUMED_RATE)})")
    add("--quality-as-loss", action="store_true", help="turn the map's link quality into loss")
    add_settings_flags(parser)
    simflags.add_jobs_flag(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=_forecast)


def _forecast(arguments: argparse.Namespace) -> None:
    graph = graph_from_flags(arguments, arguments.topology, arguments.seed)
    assert graph is not None
    marked = [name for name, node in graph.nodes(data=True) if node.get("is_gateway")]
    gateways = [node_called(graph, name) for name in arguments.gateway] or marked
    link = link_with(LinkSpec(), {"rate": arguments.rate or ASSUMED_RATE})
    twin = Twin(
        graph, gateways, Settings().updated(acting_settings(arguments)), link, arguments.seed
    )
    links = [_new_link(graph, words) for words in arguments.link]
    unrated = sum("rate" not in one for *_, one in graph.edges(data=True))
    if gateways and unrated and not arguments.rate:
        text = f"{unrated:,} links have no rate, and count as {format_rate(ASSUMED_RATE)}"
        print(f"genroutd: warning: {text}", file=sys.stderr)
    found = forecast(twin, links, arguments.top, arguments.pairs, arguments.jobs)
    if arguments.json:
        print_result(arguments, found)
    else:
        _print(found, titles(labels_of(graph)))


def _new_link(graph: Map, words: list[str]) -> NewLink:
    if not 2 <= len(words) <= 5:
        raise InputError("--link: expected A B [RATE [DELAY [LOSS]]], as: mill barn 50mbit 2ms 5%")
    a, b = (node_called(graph, word) for word in words[:2])
    if a == b:
        raise InputError("--link: its ends must be two nodes")
    readers = {"rate": parse_rate, "delay_ms": parse_delay_ms, "loss": lambda v: parse_loss(v, "%")}
    given: Iterable[tuple[tuple[str, Any], str]] = zip(readers.items(), words[2:], strict=False)
    return NewLink(a, b, {key: read(word) for (key, read), word in given})


def _print(found: Row, called: Mapping[str, str]) -> None:
    def some(names: list[str]) -> str:
        more = f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
        return ", ".join(called[name] for name in names[:MOST_NAMED]) + more or "-"

    def ends(names: Iterable[str]) -> str:
        return " - ".join(map(called.__getitem__, names))

    print_table([("today", *_after(found["today"]))], ("", *_AFTER))
    if narrow := found["bottleneck"]:
        links, each = ", ".join(map(ends, narrow["links"])), format_rate(narrow["each_bps"])
        print(
            printable(
                f"The bottleneck is {links}. It leaves {each} for each of {some(narrow['behind'])}."
            )
        )
    else:
        print("For the bottleneck, name a gateway with --gateway.")
    for kind in "links", "nodes":
        rows = [
            (
                ends(row["failed"]),
                percent(row["pings_lost"]),
                some(row["cut_off"]),
                *_after(row)[1:],
            )
            for row in found[kind]
        ]
        if rows:
            print()
            print_table(
                rows, (f"IF THIS {kind[:-1].upper()} FAILS", "PINGS LOST", "CUT OFF", *_AFTER[1:])
            )
    if found["new_links"]:
        print()
        header = "WITH A NEW LINK", *_AFTER, "BETWEEN ITS ENDS", "BRIDGES RELIEVED"
        gains = (
            (ends(row["link"]), *_after(row), _between(row["between"]), row["bridges_relieved"])
            for row in found["new_links"]
        )
        print_table(gains, header)


def _after(row: Row) -> tuple[str, ...]:
    each = format_rate(row["each_bps"]) if row["each_bps"] else "-"
    round_trip = "-" if row["round_trip_ms"] is None else f"{row['round_trip_ms']:.1f} ms"
    return percent(row["answered"]), round_trip, each


def _between(pings: Row) -> str:
    def spell(ping: Row | None) -> str:
        return f"{ping['round_trip_ms']:.1f} ms and {ping['chance']:.0%}" if ping else "no way"

    return f"{spell(pings['after'])}, from {spell(pings['before'])}"
