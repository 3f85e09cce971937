"""The `distance` command: rank addresses, the nearest first."""

import asyncio
import contextlib
import math
from typing import Any

from genroutd.core.base.outputs import DistanceProgressed
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.destination import (
    TIMEOUT,
    Address,
    address_of,
    node_for,
    parse_destination,
)
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError, InputError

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
        wanted = list(dict.fromkeys(map(parse_destination, texts)))
        targets = dict(zip(wanted, await asyncio.gather(*map(self._target, wanted)), strict=True))
        found: dict[Any, float | None] = dict.fromkeys(filter(None, targets.values()))
        for ip in found:
            self._distances.look_up(ip.packed, self.daemon.now())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(TIMEOUT):
                while self._fill(found):
                    await self._progress.wait()
        known = {ip: d for ip, d in found.items() if d is not None and math.isfinite(d)}
        rows: list[dict[str, Any]] = []
        for one, ip in sorted(targets.items(), key=lambda pair: known.get(pair[1], math.inf)):
            label = (
                {"ip": ip and str(ip), "name": one} if isinstance(one, str) else {"ip": str(one)}
            )
            rows.append(label | {"distance": round(known[ip], 3) if ip in known else None})
        return rows

    async def _target(self, wanted: Address | str) -> Address | None:
        """A node's name or IPv4 address stands for its IPv6 address."""
        router = self.daemon.router
        try:
            if isinstance(wanted, str):
                return await address_of(self.daemon, wanted)
            if router.names.is_a_nodes(wanted.packed):
                return router.node.ip_of(await node_for(self.daemon, wanted))
        except GenroutdError:
            return None
        return wanted

    def _fill(self, found: dict[Any, float | None]) -> bool:
        """Enter the distances that are known by now, and return whether any is still due."""
        self._progress.clear()
        for ip in [ip for ip, distance in found.items() if distance is None]:
            found[ip] = self._distances.distance(ip.packed, self.daemon.now())
        self.daemon.pump()
        return None in found.values()
