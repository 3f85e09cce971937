"""One router's turn at one measure."""

import asyncio
import os
from dataclasses import dataclass
from typing import Any, TypeVar

from genroutd.bench.results import Sample
from genroutd.bench.routers import ROUTERS
from genroutd.lab import Lab, LabOptions, usage
from genroutd.lab.network import limits
from genroutd.topology import Map

T = TypeVar("T")


class _Testbed(Lab):
    async def _address(self, name: str) -> str | None:
        """Read an address that a router chose without a process, which would slow its start."""
        if not (self.router and self.router.address):
            return await super()._address(name)
        for _, ip in usage.addresses(usage.pid_of(self, name)) if self._entered(name) else ():
            if not (ip.is_link_local or ip.is_loopback):
                return str(ip)
        return None

    def _entered(self, name: str) -> bool:
        """Just after the fork, a router is not yet in its node."""
        return os.stat(f"/proc/{usage.pid_of(self, name)}/ns/net").st_ino == self.node(name).inode


@dataclass(frozen=True)
class Choices:
    """What the user chose of how to measure."""

    quick: bool = False
    sample_only: bool = False
    lossy_map: Map | None = None


class Trial:
    def __init__(
        self, router: str, repeat: int, choices: Choices, all_resting: asyncio.Event, company: int
    ) -> None:
        self.router = router
        self.repeat = repeat
        self.choices = choices
        self.samples: list[Sample] = []
        self.turn_over = asyncio.Event()
        self._all_resting = all_resting
        self._company = company

    @property
    def lab_name(self) -> str:
        return f"bench-{os.getpid()}-{self.router}"

    def pick(self, full: T, quick: T) -> T:
        return quick if self.choices.quick else full

    def note(self, figure: str, value: float, *, more_than: bool = False) -> None:
        self.samples.append(Sample(figure, round(value, 6), more_than))

    def note_wait(self, figure: str, waited_s: float | None, limit_s: float) -> None:
        self.note(figure, limit_s if waited_s is None else waited_s, more_than=waited_s is None)

    async def up(self, graph: Map, **options: Any) -> Lab:
        contender = ROUTERS[self.router]
        options.setdefault(
            "router", contender.on_radio if options.get("radio") else contender.router
        )
        options["settings"] = {**contender.settings, **options.get("settings", {})}
        return await _Testbed.up(
            graph,
            LabOptions(
                name=self.lab_name,
                environment=contender.environment,
                private=contender.private,
                **options,
            ),
        )

    def check_room(self, graph: Map) -> None:
        """Fail unless the machine can hold every router's testbed at once, as `rest` needs."""
        limits.check_machine(len(graph) * self._company, len(graph.edges) * self._company)

    async def rest(self) -> None:
        """Let the next router start, and wait for the last. Idle testbeds can share their wait."""
        self.turn_over.set()
        await self._all_resting.wait()

    def end_turn(self, _: object) -> None:
        self.turn_over.set()
