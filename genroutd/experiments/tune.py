"""Recommend settings for a map: guess, search in the simulator, and check on other seeds."""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import tomli_w

from genroutd.analysis import estimate
from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.sim import simulate
from genroutd.sim.parallel import run_all
from genroutd.tomlfile import VERSION as CONFIG_VERSION
from genroutd.topology import Map
from genroutd.topology.summary import width

Values = dict[str, Any]

# Chromosomes kept and carried, cheapest first. Under four leave few ways round a failure.
LADDER = ((4, 2), (4, 4), (8, 4), (16, 4), (24, 6), (32, 8))
DISTRIBUTIONS = (0.1, 0.9)
MOST_DOUBLINGS = 5
WORTHWHILE = 0.005  # A smaller gain in the share delivered does not pay for other settings.


@dataclass(frozen=True)
class Trial:
    """Means over the seeds."""

    settings: Values
    delivered: float
    delivered_greedy: float
    stretch: float
    header_bytes: float
    convergence_s: float
    link_control_bytes: float


@dataclass(frozen=True)
class Advice:
    recommended: Trial  # This and `default` are measured on a second set of seeds.
    default: Trial
    goal_met: bool
    trials: list[Trial]


_FIGURES = tuple(name for name in Trial.__annotations__ if name != "settings")


def _measure(graph: Map, settings: Settings, seed: int, pairs: int) -> list[float]:
    report = simulate(graph, settings, seed=seed, pairs=pairs)
    return [getattr(report, name) or 0.0 for name in _FIGURES]


class _Bench:
    """Runs trials, each once. Settings that the user fixed overrule the search's."""

    def __init__(
        self, graph: Map, fixed: Values, seeds: range, pairs: int, tried: Callable[[Trial], None]
    ) -> None:
        self._graph, self._fixed, self._seeds, self._pairs = graph, fixed, seeds, pairs
        self._tried = tried
        self.trials: dict[Settings, Trial] = {}

    def __call__(self, values: Mapping[str, Any]) -> Trial:
        values = {**self._fixed, **values, **self._fixed}
        settings = Settings().updated(values)
        if settings not in self.trials:
            calls = [(self._graph, settings, seed, self._pairs) for seed in self._seeds]
            columns = zip(*run_all(_measure, calls), strict=True)
            means = (round(statistics.fmean(column), 4) for column in columns)
            self.trials[settings] = Trial(values, *means)
            self._tried(self.trials[settings])
        return self.trials[settings]


def tune(
    graph: Map,
    fixed: Values,
    *,
    stretch: float,
    seeds: range,
    pairs: int,
    tried: Callable[[Trial], None] = lambda _: None,
) -> Advice:
    settings = Settings().updated(fixed)
    if not graph.number_of_edges():
        raise InputError("the map has no links, so there is nothing to tune")
    fixed = {"scheme": settings.scheme} | {key: getattr(settings, key) for key in fixed}
    search = _Bench(graph, fixed, seeds, pairs, tried)
    check = _Bench(graph, fixed, range(seeds.stop, seeds.stop + len(seeds)), pairs, lambda _: None)

    def good(trial: Trial) -> bool:
        return trial.delivered == 1 and (settings.scheme == "drift" or trial.stretch <= stretch)

    if settings.scheme == "lineage":
        ladder = [{"chromosomes": kept, "carried": carried} for kept, carried in LADDER]
        best = next((v for v in ladder if good(search(v)) and good(check(v))), None)
        best = best or min(ladder, key=lambda v: (-search(v).delivered, search(v).stretch))
    else:
        best = _search_drift(search, settings, fixed, width(graph)[0])
        if check(best).delivered_greedy < check({}).delivered_greedy:
            best = {}
    return Advice(check(best), check({}), good(check(best)), list(search.trials.values()))


def _search_drift(search: _Bench, settings: Settings, fixed: Values, hops: int) -> Values:
    """Climb from the formulas' guess toward the most packets delivered by similarity alone."""
    length = fixed.get("address_length", estimate.longest_address(settings.base))
    settings = settings.updated({"address_length": length})
    best = {
        "address_length": length,
        "base": settings.base,
        "gene_length": settings.gene_length,
        "gene_count": estimate.gene_count(settings, hops),
        "distribution": settings.distribution,
    }

    def gains(change: Values) -> bool:
        before = search(best).delivered_greedy
        if before + WORTHWHILE > 1 or search(best | change).delivered_greedy < before + WORTHWHILE:
            return False
        best.update(change)
        return True

    for factor in (2, 0.5):
        for _ in range(MOST_DOUBLINGS):
            if not gains({"gene_count": min(best["gene_count"] * factor, estimate.MAX_GENE_COUNT)}):
                break
    for distribution in DISTRIBUTIONS:
        gains({"distribution": distribution})
    return best


def describe(trial: Trial) -> str:
    return (
        f"{trial.delivered:.1%} delivered ({trial.delivered_greedy:.1%} greedily), "
        f"stretch {trial.stretch:.3f}, header {trial.header_bytes:.0f} B, "
        f"converged in {trial.convergence_s:.2f} s with {trial.link_control_bytes:,.0f} B a link"
    )


def as_config(advice: Advice) -> str:
    """Return the advice as a config file for `genroutd run --config`."""
    return (
        f"# Simulated with these settings: {describe(advice.recommended)}.\n"
        f"# Simulated with the defaults:   {describe(advice.default)}.\n"
    ) + tomli_w.dumps({"version": CONFIG_VERSION, **advice.recommended.settings})


def as_document(advice: Advice) -> dict[str, Any]:
    return {"settings": advice.recommended.settings, **asdict(advice)}
