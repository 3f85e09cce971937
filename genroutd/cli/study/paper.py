"""`genroutd paper`: rerun the paper's tables."""

import argparse
from collections.abc import Sequence
from typing import Any

from genroutd.cli.common import simflags
from genroutd.cli.common.inputs import made_by, print_result
from genroutd.cli.common.output import add_json_flag, print_table
from genroutd.core.base.settings import Settings
from genroutd.experiments.paper.plots import draw_tables
from genroutd.experiments.paper.rerun import rerun
from genroutd.outputs import check_outputs
from genroutd.view.plots import check_plot_format, plot_file

Column = tuple[str, str, str, str]  # Heading, whose figure, its key, and its format.

TIME: Sequence[Column] = (
    ("paper", "paper", "convergence_ms", ".0f"),
    ("drift: bare genes", "drift", "bare_genes_ms", ".0f"),
    ("real datagrams", "drift", "real_genes_ms", ".0f"),
    ("cold start", "drift", "convergence_ms", ".0f"),
    ("lineage: cold start", "lineage", "convergence_ms", ".0f"),
)
EFFICIENCY: Sequence[Column] = (
    ("paper", "paper", "efficiency", ".3f"),
    ("drift", "drift", "efficiency", ".3f"),
    ("lineage", "lineage", "efficiency", ".3f"),
)
OVERHEAD: Sequence[Column] = (
    ("paper", "paper", "overhead_bytes_s", ".0f"),
    ("drift: bare genes", "drift", "bare_overhead_bytes_s", ".0f"),
    ("cold start", "drift", "overhead_bytes_s", ".0f"),
    ("lineage: cold start", "lineage", "overhead_bytes_s", ".0f"),
)
UNDELIVERED: Sequence[Column] = (
    ("drift: similarity alone", "drift", "undelivered", ".1%"),
    ("literal rule", "drift", "undelivered_literal", ".1%"),
    ("with guide", "drift", "undelivered_guided", ".1%"),
    ("lineage", "lineage", "undelivered", ".1%"),
)
SECTIONS = (
    ("table1", "Table 1, wired: convergence time in ms", TIME),
    ("table1", "Table 1: efficiency of the packets delivered", EFFICIENCY),
    ("table1", "Table 1: packets undelivered (the paper promises none)", UNDELIVERED),
    ("table2", "Table 2, ad hoc: convergence time in ms", TIME),
    ("table2", "Table 2: overhead in bytes a second on a link, while converging", OVERHEAD),
    ("table2", "Table 2: packets undelivered (the paper promises none)", UNDELIVERED),
)
PARAMETERS = {
    "n.s": "nodes",
    "n.t": "density",
    "n.w": "width",
    "g.l": "gene_length",
    "n.g": "gene_count",
}


def add_paper(parser: argparse.ArgumentParser) -> None:
    simflags.add_seeds_flag(parser, 3, "networks for each row")
    parser.add_argument(
        "--distribution",
        type=float,
        default=Settings().distribution,
        metavar="SHARE",
        help="chance that a gene is passed on, which the paper leaves out (default: %(default)s)",
    )
    simflags.add_jobs_flag(parser)
    simflags.add_plot_flag(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=_paper)


def _paper(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.plot])
    if arguments.plot:
        check_plot_format(arguments.plot)
    settings = Settings(distribution=arguments.distribution)
    result = rerun(settings, range(arguments.seeds), arguments.jobs)
    if arguments.json:
        print_result(arguments, result)
    else:
        print_tables(result)
    if arguments.plot:
        with plot_file(arguments.plot, made_by(arguments), (12, 7)) as figure:
            draw_tables(result, figure)


def print_tables(result: dict[str, Any]) -> None:
    print(f"Means of {result['seeds']} networks a row, with the least and the most in brackets.")
    for table, title, columns in SECTIONS:
        print(f"\n{title}")
        lines = [
            [row[key] for key in PARAMETERS.values()]
            + [_cell(row[whose][key], form) for _, whose, key, form in columns]
            for row in result[table]
        ]
        print_table(lines, [*PARAMETERS, *(column[0] for column in columns)])
    example = result["counter_example"]
    print(
        f"\nOn {example['topology']}, some packet circles by the paper's rule "
        f"in {example['looping']} of {example['seeds']} runs."
    )
    if first := example["first"]:
        scores = ", ".join(f"{name}: {score}" for name, score in first["similarity"].items())
        print(
            f"With seed {first['seed']}, the similarities to node {first['target']} are {scores},"
        )
        print(f"so a packet for it goes {' > '.join(first['path'])} > ...")


def _cell(figure: Any, form: str) -> str | None:
    if not isinstance(figure, dict):
        return None if figure is None else format(figure, form)
    mean, least, most = (format(figure[key], form) for key in ("mean", "min", "max"))
    return mean if least == most else f"{mean} ({least.removesuffix('%')}-{most})"
