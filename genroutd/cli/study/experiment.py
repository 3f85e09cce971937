"""`genroutd experiment`: rerun an experiment and draw its plot."""

import argparse
from typing import Any

from genroutd.cli.common import simflags
from genroutd.cli.common.inputs import inputs_of, made_by
from genroutd.cli.common.output import add_json_flag, print_json, print_table
from genroutd.cli.common.settings import add_settings_flags, settings_from_flags
from genroutd.cli.study.topology import TOPOLOGY_HELP, load_map
from genroutd.core.base.settings import Settings, refuse_idle
from genroutd.experiments import catalogue
from genroutd.experiments.study import Study
from genroutd.outputs import check_outputs
from genroutd.view.plots import check_plot_format, plot_file


def add_experiment(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the experiment; none lists them")
    parser.add_argument("--topology", help=f"in place of the experiment's own: {TOPOLOGY_HELP}")
    add_settings_flags(parser)
    simflags.add_seeds_flag(parser, None, "seeds to run, in place of the experiment's own number")
    simflags.add_jobs_flag(parser)
    simflags.add_plot_flag(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=_experiment)


def _experiment(arguments: argparse.Namespace) -> None:
    show = print_json if arguments.json else _print_result
    if arguments.name is None:
        show({"rows": [{"name": k, "summary": v} for k, v in catalogue.summaries().items()]})
        return
    experiment = catalogue.load(arguments.name)
    check_outputs([arguments.plot], inputs_of(arguments))
    if arguments.plot:
        check_plot_format(arguments.plot)
    if arguments.topology is not None:
        load_map(arguments.topology)  # Refuse or warn once, not in every worker.
    study = Study(
        settings=Settings().updated(settings_from_flags(arguments)),
        seeds=range(arguments.seeds or 0),
        topology=arguments.topology,
        jobs=arguments.jobs,
    )
    schemes = getattr(experiment, "SCHEMES", [study.settings.scheme])
    refuse_idle(settings_from_flags(arguments), schemes)
    result = experiment.run(study)
    show({**result, **made_by(arguments)} if arguments.json else result)
    if arguments.plot:
        with plot_file(arguments.plot, made_by(arguments)) as figure:
            experiment.draw(result, figure)


def _print_result(result: Any) -> None:
    """Print `rows` as a table, and single figures as lines. Series are for the plot and JSON."""
    rows = result.get("rows", [])
    keys = list(dict.fromkeys(k for row in rows for k, v in row.items() if _is_single(v)))
    print_table(([_cell(row.get(key)) for key in keys] for row in rows), keys)
    figures = [(key, _cell(value)) for key, value in result.items() if _is_single(value)]
    if rows and figures:
        print()
    print_table(figures)


def _is_single(value: object) -> bool:
    return not isinstance(value, list | tuple | dict)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1000 else f"{value:.0f}"
    return value
