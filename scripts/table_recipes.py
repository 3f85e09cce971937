"""Each simulated table of the docs: its command, and how that command's JSON becomes rows."""

import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

Run = Callable[..., Any]  # Runs the command, with a keyword for each of its words in capitals.
Rows = Iterator[Sequence[object]]

MAPS = {
    "Geant2012.gml": "GÉANT 2012",
    "Cogentco.gml": "Cogentco",
    "Kdl.gml": "Kdl",
    "ninux-roma.json": "Ninux Roma",
    "leipzig.json": "Leipzig",
    "altdorf.json": "Altdorf",
    "berlin.json": "Berlin",
    "aachen.json": "Aachen",
}
LOSSY = "ninux-roma.json", "leipzig.json", "altdorf.json", "berlin.json", "aachen.json"
SMALL = "Geant2012.gml", "Cogentco.gml", "leipzig.json"
SCHEMES = "lineage", "drift"


class Table(NamedTuple):
    command: str
    heading: list[str]
    rows: Callable[[Run], Rows]
    maps: Sequence[str]


TABLES: dict[str, Table] = {}


def table(command: str, heading: str, maps: Sequence[str] = ()) -> Callable[[Any], None]:
    """Register a function that yields rows. With `maps`, it is given each one's result instead."""

    def register(function: Callable[..., Any]) -> None:
        def for_each_map(run: Run) -> Rows:
            return ([MAPS.get(one, f"`{one}`"), *function(run(MAP=one))] for one in maps)

        rows = for_each_map if maps else function
        TABLES[function.__name__] = Table(command, heading.split(" | "), rows, maps)

    return register


def cells(row: dict[str, Any], **formats: str) -> list[str]:
    return ["-" if row[key] is None else format(row[key], form) for key, form in formats.items()]


def joined(rows: Iterable[dict[str, Any]], key: str, form: str) -> str:
    return ", ".join(cells(row, **{key: form})[0] for row in rows)


def where(result: dict[str, Any], **values: object) -> list[dict[str, Any]]:
    return [row for row in result["rows"] if values.items() <= row.items()]


def spread(result: dict[str, Any], figure: str, form: str, unit: float = 1) -> str:
    (row,) = where(result, figure=figure)
    return f"{row['median'] / unit:{form}} ({row['worst'] / unit:{form}})"


def mean(rows: Sequence[dict[str, Any]], key: str) -> float:
    return statistics.fmean(row[key] for row in rows)


@table(
    "paper",
    "Network | g.l, n.g | Paper, ms | Bare genes | Real datagrams | Paper's efficiency | Drift's"
    " | Lineage's | Drift undelivered | By the literal rule",
)
def paper(run: Run) -> Rows:
    result = run()
    for row in result["table1"] + result["table2"]:
        drift, lineage = ({k: v and v["mean"] for k, v in row[s].items()} for s in SCHEMES[::-1])
        yield [
            f"{row['nodes']} {row['density']}",
            f"{row['gene_length']}, {row['gene_count']:g}",
            *cells(row["paper"], convergence_ms=",.0f"),
            *cells(drift, bare_genes_ms=",.0f", real_genes_ms=",.0f"),
            *(cells(whose, efficiency=".3f")[0] for whose in (row["paper"], drift, lineage)),
            *cells(drift, undelivered=".0%", undelivered_literal=".0%"),
        ]


@table(
    "paper",
    "Map | Runs | Runs in which a packet circles | The first one's similarities to the target",
)
def circle(run: Run) -> Rows:
    example = run()["counter_example"]
    first = example["first"]
    scores = ", ".join(f"node {name}: {score}" for name, score in first["similarity"].items())
    yield f"`{example['topology']}`", example["seeds"], example["looping"], scores


@table(
    "experiment capacity",
    "Links of 1 Mbit/s | Delivered | One shortest path | ECMP | Optimum | Delay, ms | Reordered"
    " | Control traffic",
)
def capacity(run: Run) -> Rows:
    shares = {f"delivered{whose}": ".1%" for whose in ("", "_shortest", "_ecmp", "_optimum")}
    for row in run()["rows"]:
        yield cells(row, case="", **shares, delay_ms=".0f", reordered=".2%", control_share=".1%")


@table(
    "experiment reflection",
    "Other traffic, over the rate | Equal digits across that link | Across the others",
)
def reflection(run: Run) -> Rows:
    for row in run()["rows"]:
        yield cells(row, load="g", congested_similarity=".0f", other_similarity=".0f")


@table(
    "sweep wired20 grid:7x7 geometric:50 --scheme drift --pairs 300"
    " --vary evaluation=similarity,runs,rarity,containment",
    "Function | `wired20` | `grid:7x7` | `geometric:50`",
)
def evaluations(run: Run) -> Rows:
    result = run()
    names, maps = (
        dict.fromkeys(r[key] for r in result["rows"]) for key in ("evaluation", "topology")
    )
    for name in names:
        runs = [where(result, evaluation=name, topology=one) for one in maps]
        shown = (f"{mean(r, 'delivered_greedy'):.0%}, {mean(r, 'stretch'):.3f}" for r in runs)
        yield f"`{name}`", *shown


@table(
    "sim MAP --pairs 200",
    "Map | Nodes | Delivered | Stretch | Convergence, s | Control a link, kB | Header, bytes"
    " | State a node, kB",
    [*SMALL[:2], "Kdl.gml", *LOSSY[1:], "star:1000", "geometric:1000", "geometric:10000"],
)
def maps(result: Any) -> list[str]:
    return [
        *cells(result, nodes=",", delivered=".0%", stretch=".3f", convergence_s=".2f"),
        f"{result['link_control_bytes'] / 1000:.1f}",
        *cells(result, header_bytes=".0f"),
        f"{result['state_bytes'] / 1000:.1f}",
    ]


@table(
    "experiment lossy --topology MAP",
    "Map | Convergence, s | Pings, over the best paths' | Idle bytes a second a node",
    LOSSY,
)
def lossy(result: Any) -> list[str]:
    formats = {"convergence_s": ".1f", "of_best": ".3f", "idle_bytes_s": ".0f"}
    return [spread(result, figure, form) for figure, form in formats.items()]


@table(
    "experiment repair --topology MAP",
    "Map | A cut, kB | A join, kB | Nodes that a cut readdresses | Stretch",
    ["leipzig.json", "berlin.json", "geometric:500", "geometric:2000"],
)
def repair(result: Any) -> list[str]:
    sizes = [spread(result, figure, ".0f", 1000) for figure in ("cut_bytes", "join_bytes")]
    return [*sizes, spread(result, "cut_readdressed", ".0f"), spread(result, "stretch", ".3f")]


@table(
    "experiment lookups --topology MAP --seeds 1",
    "Map | Answered | Links that a look-up crosses | The path's | Ratio",
    ["geometric:100", "geometric:1000", "geometric:10000"],
)
def lookups(result: Any) -> list[str]:
    return cells(
        result["runs"][0], answered=".0%", hops=".1f", path_hops=".1f", hops_over_path=".2f"
    )


@table(
    "experiment mobility --seeds 5",
    "Seconds between moves | Answered within 1 s | Worst seed | Stretch | Control a node, kB/s",
)
def mobility(run: Run) -> Rows:
    for row in run()["rows"]:
        figures = cells(row, interval_s="g", answered=".1%", answered_worst=".1%", stretch=".2f")
        yield *figures, f"{row['node_control_bytes_s'] / 1000:.1f}"


@table(
    "experiment multicast --topology MAP --seeds 2",
    "Map | Got one copy | Patterns | Among 1,000 groups | Unicast | Flooding",
    SMALL,
)
def multicast(result: Any) -> list[str]:
    few, many = sorted(where(result, scheme="lineage", members=10), key=lambda row: row["groups"])
    return [
        *cells(few, exactly_once=".0%", patterns=".2f"),
        *cells(many, patterns=".2f"),
        *cells(few, unicast=".2f", flooding=".1f"),
    ]


@table(
    "experiment anycast --topology MAP --seeds 2",
    "Map | Lineage: 2, 5, 10 holders | Drift: 2, 5, 10 holders | Slowest move, s",
    SMALL,
)
def anycast(result: Any) -> list[str]:
    ratios = [joined(where(result, scheme=scheme), "distance_ratio", ".2f") for scheme in SCHEMES]
    return [*ratios, *cells(result, failover_worst_s=".1f")]


@table(
    "experiment distance --topology MAP --seeds 2",
    "Map | Error: lineage, drift | First is nearest: lineage, drift",
    SMALL,
)
def distance(result: Any) -> list[str]:
    return [
        joined(result["rows"], "relative_error", ".1%"),
        joined(result["rows"], "first_is_nearest", ".0%"),
    ]


@table(
    "experiment policy", "Change | Crossed the node: lineage, drift | Between the pair | Delivered"
)
def policy(run: Run) -> Rows:
    result = run()
    for lever in dict.fromkeys(row["lever"] for row in result["rows"]):
        rows = where(result, lever=lever)
        shares = (joined(rows, key, ".0%") for key in ("through_node", "through_pair"))
        yield f"`{lever}`", *shares, f"{mean(rows, 'delivered'):.0%}"


@table(
    "experiment pricing",
    "Case | Delivered, kbit/s | Geometric mean of the flows | Delay, ms | Loss",
)
def pricing(run: Run) -> Rows:
    for row in run()["rows"]:
        yield cells(
            row, case="", throughput_kbps=".0f", fair_rate_kbps=".0f", delay_ms=".0f", loss=".0%"
        )


@table(
    "experiment power", "Battery levels | First death, s | Partition, s | Hops | Energy for control"
)
def power(run: Run) -> Rows:
    for row in run()["rows"]:
        yield cells(
            row,
            battery_levels="",
            first_death_s=".0f",
            partition_s=".0f",
            hops=".2f",
            control_energy=".1%",
        )


@table("experiment backbone", "Map | Valid | Members | Central | Stretch | Precision | Recall")
def backbone(run: Run) -> Rows:
    for row in run()["rows"]:
        sizes = cells(row, valid=".0%", members=".1f", central_greedy=".1f")
        yield f"`{row['map']}`", *sizes, *cells(row, stretch=".2f", precision=".2f", recall=".2f")


@table(
    "appendix backtracking",
    "Nodes | Digits | Cases | With no solution | With a solution, and also a dead end",
)
def backtracking(run: Run) -> Rows:
    for row in run()["rows"]:
        yield cells(
            row, nodes="", address_length="", cases=",", impossible=",", need_backtracking=","
        )


def against_the_paper(row: dict[str, Any]) -> list[str]:
    measured = " ± ".join(cells(row, measured=".2f", standard_error=".2f"))
    return [*cells(row, paper=".2f", exact=".2f"), measured]


@table("appendix lifetime", "GL | Paper | Exact | Measured, ± standard error")
def lifetime(run: Run) -> Rows:
    for row in run()["rows"]:
        if row["gene_length"] in (2, 4, 7, 32):
            yield row["gene_length"], *against_the_paper(row)


@table("appendix similarity", "After | Paper | Exact | Measured, ± standard error")
def similarity(run: Run) -> Rows:
    for key, count, label in ("exchanges", "exchanges", "Pastes"), ("lives", "genes", "Lives"):
        for row in run()[key]:
            if row[count] in (1, 10):
                yield f"{label}: {row[count]}", *against_the_paper(row)


@table("appendix flow wired20", "Hops | Estimate | Measured")
def flow(run: Run) -> Rows:
    for row in run()["rows"]:
        yield cells(row, hops="", paper=".0f", measured=".0f")
