"""What the command line hands to an experiment."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from genroutd.core.base.settings import Settings
from genroutd.sim.parallel import Calls, run_all
from genroutd.topology import Map, load

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Study:
    """Where the user chose nothing, `seeds` is empty and `topology` is None."""

    settings: Settings = field(default_factory=Settings)
    seeds: range = range(0)
    topology: str | None = None
    jobs: int | None = None

    def seeds_or(self, count: int) -> range:
        return self.seeds or range(count)

    def graph(self, default: str, seed: int = 0) -> Map:
        return load(self.topology or default, seed=seed)

    def map(self, function: Callable[..., T], calls: Calls) -> list[T]:
        """Return `function(*call)` for each call, computed on all cores."""
        return run_all(function, calls, self.jobs)
