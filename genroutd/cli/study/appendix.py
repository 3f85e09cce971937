"""`genroutd appendix`: check the paper's appendices, and export the distance graph."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from genroutd.analysis import assignment, backtracking, exchange
from genroutd.cli.common.inputs import print_result
from genroutd.cli.common.output import add_json_flag, print_table, printable
from genroutd.cli.common.settings import add_settings_flags, settings_from_flags
from genroutd.cli.study.topology import (
    add_map_arguments,
    check_map_output,
    map_from_flags,
    write_map,
)
from genroutd.core.base.settings import Settings, refuse_idle
from genroutd.errors import InputError
from genroutd.experiments.appendix import distance_graph, flow_estimate
from genroutd.topology.formats import WRITERS
from genroutd.topology.saving import format_of, render

Handler = Callable[[argparse.Namespace], int | None]


def bounded(kind: type[int] | type[float], least: int, most: int) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= (value := kind(text)) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least:,} to {most:,}")
        return value

    return number


def add_appendix(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def add(name: str, handler: Handler, summary: str) -> argparse.ArgumentParser:
        action = actions.add_parser(name, help=summary, description=summary)
        action.set_defaults(handler=handler)
        return action

    def add_count(action: argparse.ArgumentParser, flag: str, default: int, meaning: str) -> None:
        kind = bounded(int, 2 if flag == "--trials" else 1, 1000 * default)
        action.add_argument(
            flag, type=kind, default=default, help=f"{meaning} (default: {default})"
        )

    graph = add("distance-graph", _distance_graph, "section 2: export every pair's evaluation")
    assign = add("assign", _assign, "Appendix A: find addresses with prescribed similarities")
    claim = add("backtracking", _backtracking, "Appendix A: check that none is ever needed")
    lifetime = add("lifetime", _lifetime, "Appendix B: how many pastes a gene lives for")
    similarity = add("similarity", _similarity, "Appendix B: how alike genes make two neighbours")
    flow = add("flow", _flow, "Appendix B: similarity as estimated from maximum flow")

    for action in (graph, assign, flow):
        add_map_arguments(action, "--input-format" if action is graph else "--format")
    for action in (lifetime, similarity):
        action.add_argument("--seed", type=int, default=0, help="seed of the genes (default: 0)")
        add_count(action, "--trials", 1000, "measurements for each row")
    for action in (graph, assign, lifetime, similarity, flow):
        add_settings_flags(action)
    for action in (assign, claim, lifetime, similarity, flow):
        add_json_flag(action)
    graph.add_argument(
        "output",
        metavar="OUTPUT",
        nargs="?",
        default="-",
        help="the file to write (default: print)",
    )
    graph.add_argument(
        "--format",
        choices=[name for name in WRITERS if name != "edges"],
        type=str.lower,
        help="default: by OUTPUT's suffix; csv when printing",
    )
    assign.add_argument(
        "--by-hops",
        type=_numbers,
        metavar="N,N,...",
        help="the similarity at 1, 2, ... hops, the last for all further (default: the links' own "
        "`similarity`, or else two digits fewer for each hop)",
    )
    add_count(assign, "--steps", assignment.DEFAULT_STEPS, "most steps of the search")
    add_count(flow, "--seeds", 4, "runs to average")
    add_count(flow, "--pairs", 500, "most pairs to sample")


def _numbers(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("expected whole numbers such as 30,15,5,0") from None


def _settings(arguments: argparse.Namespace) -> Settings:
    return Settings().updated(settings_from_flags(arguments))


def _drift_settings(arguments: argparse.Namespace) -> Settings:
    if arguments.scheme == "lineage":
        raise InputError("the appendices are about the scheme drift, not lineage")
    refuse_idle(settings_from_flags(arguments), ["drift"])
    return _settings(arguments)


def _print_rows(rows: Sequence[Mapping[str, Any]]) -> None:
    print_table([list(row.values()) for row in rows], [key.replace("_", " ") for key in rows[0]])


def _distance_graph(arguments: argparse.Namespace) -> None:
    check_map_output(arguments)
    default = "csv" if arguments.output == "-" else None
    format_name = format_of(arguments.output, arguments.format or default)
    if format_name == "edges":
        raise InputError(f"{arguments.output}: a plain edge list holds no figures; use .csv")
    graph = map_from_flags(arguments)
    complete = distance_graph(graph, _settings(arguments), arguments.seed)
    write_map(arguments.output, render(complete, format_name)[0])


def _assign(arguments: argparse.Namespace) -> int:
    settings, graph = _drift_settings(arguments), map_from_flags(arguments)
    length, base = settings.address_length, settings.base
    wanted = assignment.prescription(graph, length, arguments.by_hops)
    outcome = assignment.assign(
        list(graph), wanted, length, base, seed=arguments.seed, steps=arguments.steps
    )
    if arguments.json:
        print_result(
            arguments, {"found": bool(outcome.addresses), "pairs": len(wanted), **vars(outcome)}
        )
    elif outcome.addresses:
        print_table((name, bytes(digits).hex()) for name, digits in outcome.addresses.items())
        print(f"\nVerified: all {len(wanted)} pairs have their prescribed similarity.")
        if outcome.stuck_at:
            print(printable(f"Earlier addresses were revised, first for {outcome.stuck_at}."))
        else:
            print("No earlier address was revised.")
    elif outcome.impossible:
        print(printable(f"No assignment exists: {outcome.impossible}."))
    else:
        print(
            f"No assignment was found in {arguments.steps:,} steps; the nearest had "
            f"{outcome.pairs_wrong} of {len(wanted)} pairs wrong. One may still exist: try more "
            "--steps, or a greater address_length."
        )
    return 0 if outcome.addresses else 1


def _backtracking(arguments: argparse.Namespace) -> None:
    result = backtracking.check_claim()
    if arguments.json:
        print_result(arguments, result)
        return
    print("Every set of similarities in which the last node meets the paper's condition 2:\n")
    _print_rows(result["rows"])
    if example := result["example"]:
        print("\nThe claim does not hold. These similarities:\n")
        _print_rows(example["similarities"])
        for key, verdict in (
            ("dead_end", "leave no address for the last node after"),
            ("solution", "yet are met by"),
        ):
            print(f"\n{verdict}", ", ".join("".join(map(str, one)) for one in example[key]), end="")
        print(".")
    else:
        print("\nThe claim holds at these sizes.")


def _lifetime(arguments: argparse.Namespace) -> None:
    length = _drift_settings(arguments).gene_length
    rows = exchange.lifetime_table(length, arguments.trials, arguments.seed)
    if arguments.json:
        print_result(arguments, {"rows": rows})
    else:
        _print_rows(rows)


def _similarity(arguments: argparse.Namespace) -> None:
    tables = exchange.similarity_tables(
        _drift_settings(arguments), arguments.trials, arguments.seed
    )
    if arguments.json:
        print_result(arguments, tables)
        return
    print("Equal digits after wholly active genes are pasted once:\n")
    _print_rows(tables["exchanges"])
    print("\nEqual digits after genes go back and forth until they die:\n")
    _print_rows(tables["lives"])


def _flow(arguments: argparse.Namespace) -> None:
    graph = map_from_flags(arguments)
    seeds = range(arguments.seed, arguments.seed + arguments.seeds)
    result = flow_estimate(graph, _drift_settings(arguments), seeds, arguments.pairs)
    if arguments.json:
        print_result(arguments, result)
        return
    _print_rows(result.pop("rows"))
    print()
    print_table((key.replace("_", " "), value) for key, value in result.items())
