"""What the live page may do to a testbed."""

import asyncio
import contextlib
import random
from collections.abc import Mapping, Sequence
from typing import Any

from genroutd.errors import GenroutdError, InputError
from genroutd.lab import Lab, LinkChange
from genroutd.lab.record import Link
from genroutd.units import parse_delay_ms, parse_loss, parse_rate
from genroutd.view.live.watcher import Watcher

MAX_TEXT = 1000
# The share of the links that is back after each step. Islands merge fastest near the start.
STEPS = (0.08, 0.16, 0.24, 0.32, 0.42, 0.55, 0.75, 1.0)
MANY_NODES = 60  # Above this, epochs are slow on one machine, and every other step is left out.
STEP_S = 0.6
SETTLE_WITHIN_S = 15.0


def text_of(request: Mapping[str, Any], key: str) -> str:
    value = request.get(key)
    if not isinstance(value, str) or len(value) > MAX_TEXT:
        raise InputError(f"{key} must be text of at most {MAX_TEXT} characters")
    return value


class Controls:
    """Each change returns when the history shows it."""

    def __init__(self, watcher: Watcher, lab: Lab) -> None:
        self._watcher = watcher
        self._lab = lab
        self._rebuilding: asyncio.Task[None] | None = None
        self._setting = asyncio.Lock()

    async def link(self, request: Mapping[str, Any]) -> None:
        a, b = text_of(request, "a"), text_of(request, "b")
        if self._lab.link(a, b) is None:
            raise InputError(f"{a!r} and {b!r} have no link")
        values: dict[str, Any] = {}
        if "state" in request:
            values["state"] = text_of(request, "state")
        if "rate" in request:
            rate = text_of(request, "rate").strip()
            values["rate_bps"] = 0 if rate in ("", "0") else parse_rate(rate)
        if "delay" in request:
            values["delay_ms"] = parse_delay_ms(text_of(request, "delay").strip() or "0")
        if "loss" in request:
            values["loss"] = parse_loss(text_of(request, "loss").strip() or "0", "%")
        self._require_idle()
        await self._lab.set_link(a, b, **values)
        await self._watcher.poll()

    async def node(self, request: Mapping[str, Any]) -> None:
        lab, action = self._lab, text_of(request, "action")
        actions = {"stop": lab.stop, "kill": lab.kill, "start": lab.start}
        if action not in actions:
            raise InputError(f"action must be one of {', '.join(actions)}")
        name = lab.node(text_of(request, "node")).name
        self._require_idle()
        await actions[action](name)
        await self._watcher.poll()

    async def afresh(self, _: Mapping[str, Any]) -> None:
        """Cut every link, and bring them back in steps: one epoch alone is too quick to see."""
        self._require_idle()
        self._rebuilding = asyncio.create_task(self._rebuild())
        await self._rebuilding

    async def close(self) -> None:
        """Leave no link cut that the user did not cut."""
        if self._rebuilding:
            self._rebuilding.cancel()
            await asyncio.wait([self._rebuilding])

    async def _rebuild(self) -> None:
        links = [link for link in self._lab.links if link.state == "up"]
        random.shuffle(links)
        try:
            await self._step(links, "down", "Every link is cut: each node is alone")
            back = 0
            for share in STEPS[1::2] if len(self._lab.nodes) > MANY_NODES else STEPS:
                start, back = back, round(share * len(links))
                await self._step(links[start:back], "up", f"{back} of {len(links)} links are back")
        except BaseException:
            await self._set(links, "up")
            raise
        finally:
            self._watcher.note = None

    async def _step(self, links: Sequence[Link], state: str, note: str) -> None:
        self._watcher.note = note
        await self._set(links, state)
        with contextlib.suppress(GenroutdError):  # Show what there is, settled or not.
            await self._lab.converged(SETTLE_WITHIN_S)
        await self._watcher.poll()
        await asyncio.sleep(STEP_S)

    async def _set(self, links: Sequence[Link], state: str) -> None:
        async def in_turn() -> None:
            async with self._setting:
                await self._lab.set_links(LinkChange(link.a, link.b, state=state) for link in links)

        await asyncio.shield(in_turn())  # A cut that is under way must not land after its undoing.

    def _require_idle(self) -> None:
        if self._rebuilding and not self._rebuilding.done():
            raise InputError("the mesh is converging afresh; wait until its links are back")
