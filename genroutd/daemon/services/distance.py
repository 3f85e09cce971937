"""The `distance` command: rank addresses, the nearest first."""

import asyncio
import contextlib
import math
from typing import Any

from genroutd.core.base.outputs import DistanceProgressed
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.destination import TIMEOUT, parse_ip
from genroutd.daemon.services.service import Service
from genroutd.errors import InputError

MAX_ADDRESSES = 1000


class Distance(Service):
    def start(self) -> None:
        self._distances = self.daemon.router.prefixes.distances
        self._progress = asyncio.Event()
        self.daemon.outputs[DistanceProgressed] = lambda _: self._progress.set()
        self.daemon.commands["distance"] = self._rank

    async def _rank(self, request: Request) -> list[dict[str, Any]]:
        texts = request.get("ips")
        if not isinstance(texts, list) or not 0 < len(texts) <= MAX_ADDRESSES:
            raise InputError(f"give from 1 to {MAX_ADDRESSES} addresses")
        found: dict[Any, float | None] = dict.fromkeys(map(parse_ip, texts))
        for ip in found:
            self._distances.look_up(ip.packed, self.daemon.now())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(TIMEOUT):
                while self._fill(found):
                    await self._progress.wait()
        known = {ip: d for ip, d in found.items() if d is not None and math.isfinite(d)}
        return [
            {"ip": str(ip), "distance": round(known[ip], 3) if ip in known else None}
            for ip in sorted(found, key=lambda ip: known.get(ip, math.inf))
        ]

    def _fill(self, found: dict[Any, float | None]) -> bool:
        """Enter the distances that are known by now, and return whether any is still due."""
        self._progress.clear()
        for ip in [ip for ip, distance in found.items() if distance is None]:
            found[ip] = self._distances.distance(ip.packed, self.daemon.now())
        self.daemon.pump()
        return None in found.values()
