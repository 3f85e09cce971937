"""The battery's level: read from the kernel's power supplies, or given on the control socket."""

import asyncio
import contextlib
from pathlib import Path
from typing import Any

from genroutd.daemon.control.server import Request
from genroutd.daemon.services.service import Service
from genroutd.errors import InputError

SUPPLIES = Path("/sys/class/power_supply")


def read_level(source: str, supplies: Path = SUPPLIES) -> float | None:
    """Return the charge from 0 to 1, or None on mains power. Raise OSError if none can be read.

    `source` is auto, the name of one supply, or the path of one or of a directory of them.
    """
    place = supplies if source.lower() == "auto" else supplies / source
    one = (place / "type").exists() or (place / "capacity").exists()
    found = [place] if one else sorted(place.iterdir())
    found = [supply for supply in found if _text(supply, "scope") != "device"]  # Such as a mouse.
    batteries = [supply for supply in found if _text(supply, "type") in ("battery", "ups", "")]
    if any(_text(supply, "online") in ("1", "2") for supply in found if supply not in batteries):
        return None
    levels = [level for supply in batteries if (level := _level(supply)) is not None]
    if not levels and place != supplies:
        raise OSError(0, "no battery there shows its charge", str(place))
    return sum(levels) / len(levels) if levels else None


def _level(supply: Path) -> float | None:
    if _text(supply, "present") == "0":
        return None
    for now, full in (
        (_text(supply, "capacity"), "100"),
        (_text(supply, "energy_now"), _text(supply, "energy_full")),
        (_text(supply, "charge_now"), _text(supply, "charge_full")),
    ):
        with contextlib.suppress(ValueError, ZeroDivisionError):
            return min(max(int(now) / int(full), 0.0), 1.0)
    return None


def _text(supply: Path, attribute: str) -> str:
    try:
        with (supply / attribute).open(encoding="ascii", errors="replace") as file:
            return file.read(64).strip().lower()
    except OSError:
        return ""


class Battery(Service):
    def start(self) -> None:
        self._power = self.daemon.router.power
        self._given: float | None = None  # Overrides the reading.
        self._read: float | None = None
        self._watching = False
        self._reconfigured = asyncio.Event()
        self.daemon.commands["battery"] = self._give
        self.reload()

    def reload(self) -> None:
        self._reconfigured.set()
        if self.daemon.config.settings.battery and not self._watching:
            self._watching = True
            self.daemon.spawn(self._watch())

    def status(self) -> dict[str, Any]:
        return {"battery": self._power.level}

    def _give(self, request: Request) -> dict[str, Any]:
        level = request.get("level")
        if level is not None and not (type(level) in (int, float) and 0 <= level <= 1):
            raise InputError(f"level: must be from 0 to 1, or null, not {level!r:.60}")
        self._given = level
        self._apply()
        return self.status()

    async def _watch(self) -> None:
        failing = False
        while source := self.daemon.config.settings.battery:
            self._reconfigured.clear()
            try:
                # Some drivers ask slow hardware at each read.
                self._read, failing = await asyncio.to_thread(read_level, source), False
            except (OSError, ValueError) as error:
                if not failing:
                    reason = getattr(error, "strerror", error)
                    self.daemon.log.warning("battery", f"cannot read battery {source!r}: {reason}")
                failing = True
            self._apply()
            with contextlib.suppress(TimeoutError):
                interval = self.daemon.config.settings.battery_interval
                await asyncio.wait_for(self._reconfigured.wait(), interval)
        self._watching, self._read = False, None
        self._apply()

    def _apply(self) -> None:
        self._power.set_level(self._read if self._given is None else self._given)
        self.daemon.pump()
