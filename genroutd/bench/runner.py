"""Running the measures in rounds, with the routers taking turns, and saving as they go."""

import asyncio
import contextlib
import fcntl
import os
import platform
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from genroutd import __version__
from genroutd.bench import radio_map
from genroutd.bench import results as stored
from genroutd.bench.catalogue import MEASURES
from genroutd.bench.report import number
from genroutd.bench.results import Results, Run
from genroutd.bench.routers import ROUTERS, YGGDRASIL, is_old_yggdrasil
from genroutd.bench.trial import Choices, Trial
from genroutd.errors import GenroutdError, InputError
from genroutd.lab import linux

RESULTS_FILE = "results.json"
TRIAL_LIMIT_S = 900  # A trial that rests also waits for the others' turns.
_PACKAGES = "babeld", "yggdrasil", "nebula", "wireguard-go", "iperf3"
_MAP = "lossy map"


@dataclass(frozen=True)
class Plan:
    """Without `repeats`, each measure has its own number."""

    measures: Sequence[str] = tuple(MEASURES)
    routers: Sequence[str] = tuple(ROUTERS)
    repeats: int | None = None
    choices: Choices = field(default_factory=Choices)
    budget_s: float | None = None

    def rounds(self) -> Iterator[tuple[str, int, list[str]]]:
        """Give each measure's first repeat before any second, so that a short run has them all."""
        wanted = {name: self.repeats or MEASURES[name].repeats for name in self.measures}
        for repeat in range(1, max(wanted.values()) + 1):
            for name, repeats in wanted.items():
                routers = [router for router in MEASURES[name].routers if router in self.routers]
                if routers and repeat <= repeats:
                    first = (repeat - 1) % len(routers)  # No router always goes first.
                    yield name, repeat, routers[first:] + routers[:first]


def require_root() -> None:
    if not (linux.is_privileged() and os.access("/dev/net/tun", os.W_OK)):
        raise GenroutdError("the benchmark needs root and /dev/net/tun: run it with sudo")


def check_can_run(plan: Plan) -> None:
    _check_programs(plan)
    require_root()


async def run(plan: Plan, directory: Path, say: Callable[[str], None]) -> Results:
    """Make the measurements of `plan` that `directory` does not hold yet."""
    path, started = directory / RESULTS_FILE, time.monotonic()
    with _claimed(directory):
        results = _open(path, plan, say)

        def keep(finished: Run) -> None:
            results.add(finished)
            results.save(path)
            said = (f"{s.figure} {'>' * s.more_than}{number(s.value)}" for s in finished.samples)
            failure = [f"FAILED: {finished.error}"] if finished.error else []
            say(f"  {finished.router}, {finished.took_s:.0f} s: {', '.join([*said, *failure])}")

        for name, repeat, routers in plan.rounds():
            due = [router for router in routers if not results.has(name, router, repeat)]
            if not due:
                continue
            elapsed, measure = time.monotonic() - started, MEASURES[name]
            expected = (
                0 if plan.choices.quick else measure.round_s * len(due) / len(measure.routers)
            )
            if repeat > 1 and plan.budget_s and elapsed + expected > plan.budget_s:
                say(f"{name}, repeat {repeat}: no time left; the same command again adds it")
                continue
            about = f", about {expected:.0f} s" if expected else ""
            say(f"[{elapsed / 60:.1f} min] {name}, repeat {repeat}{about}")
            await _round(name, repeat, due, plan.choices, keep)
    return results


async def _round(
    name: str, repeat: int, routers: list[str], choices: Choices, keep: Callable[[Run], None]
) -> None:
    all_resting = asyncio.Event()

    async def attempt(trial: Trial) -> None:
        started, error = time.monotonic(), None
        try:
            async with asyncio.timeout(TRIAL_LIMIT_S):
                await MEASURES[name].run(trial)
        except (GenroutdError, OSError) as failure:
            error = str(failure) or f"no result after {TRIAL_LIMIT_S} s"
        took_s = round(time.monotonic() - started, 1)
        keep(Run(name, trial.router, repeat, took_s, trial.samples, error))

    tasks = []
    try:
        for router in routers:
            trial = Trial(router, repeat, choices, all_resting, len(routers))
            tasks.append(asyncio.create_task(attempt(trial)))
            tasks[-1].add_done_callback(trial.end_turn)
            await trial.turn_over.wait()
        all_resting.set()
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _check_programs(plan: Plan) -> None:
    rounds = list(plan.rounds())
    if not rounds:
        raise InputError("none of these measures is made with these routers; see --list")
    needed = {"ping", *(ROUTERS[router].program for *_, routers in rounds for router in routers)}
    needed |= {"iperf3" for name, *_ in rounds if MEASURES[name].needs_iperf}
    needed |= {"ethtool" for name, *_ in rounds if name == "speed"}
    if missing := sorted(name for name in needed if name and not linux.find_program(name)):
        raise GenroutdError(f"not installed: {', '.join(missing)}; scripts/bench installs them")
    if YGGDRASIL in needed and is_old_yggdrasil(version := _package_version(YGGDRASIL)):
        raise GenroutdError(
            f"Yggdrasil {version} is installed, and the benchmark needs 0.5 or later:"
            " scripts/bench installs it, or leave it out with --routers"
        )


@contextlib.contextmanager
def _claimed(directory: Path) -> Iterator[None]:
    handle = os.open(directory, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise GenroutdError(f"{directory}: another benchmark is writing here") from None
        yield
    finally:
        os.close(handle)


def _open(path: Path, plan: Plan, say: Callable[[str], None]) -> Results:
    setup, quick, graph = _setup(), plan.choices.quick, plan.choices.lossy_map
    if "lossy-map" in plan.measures:
        setup[_MAP] = radio_map.describe(graph) if graph else "generated"
    if not path.exists():
        return Results(setup, quick)
    results = stored.load(path)
    if _MAP in setup and not any(run.measure == "lossy-map" for run in results.runs):
        results.setup[_MAP] = setup[_MAP]
    changed = [key for key in setup if results.setup.get(key) != setup[key]]
    if changed or results.quick != quick:
        what = changed[0] if changed else "--quick"
        raise InputError(f"{path} was measured with a different {what}: choose another --output")
    say(f"{path} holds {len(results.runs)} measurements, which are kept")
    return results


def _setup() -> dict[str, str]:
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0]
    return {
        "processor": f"{len(os.sched_getaffinity(0))} cores, "
        + (model.strip("\t :") or platform.machine()),
        "kernel": platform.release(),
        "Python": platform.python_version(),
        "genroutd": __version__,
        **{package: _package_version(package) for package in _PACKAGES},
    }


def _package_version(package: str) -> str:
    """Ask dpkg, since Debian's Yggdrasil does not know its own version."""
    with contextlib.suppress(OSError):
        query = ["dpkg-query", "-W", "-f", "${Version}", package]
        return subprocess.run(query, capture_output=True, text=True).stdout or "unknown"
    return "unknown"
