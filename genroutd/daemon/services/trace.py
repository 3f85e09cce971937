"""The `trace` command: send a real probe, and wait for its report."""

import asyncio
import contextlib
import ipaddress
from typing import Any

from genroutd.core.base.outputs import Traced
from genroutd.core.services.pricing.quote import is_barred
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.destination import BARRED, address_of, name_of, node_for
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError

TIMEOUT = 9.0  # Within a client's patience. While the mesh converges, the router waits longer.


class Tracer(Service):
    def start(self) -> None:
        self._waiting: dict[int, asyncio.Future[Traced]] = {}
        self.daemon.commands["trace"] = self._trace
        self.daemon.outputs[Traced] = self._on_traced

    async def _trace(self, request: Request) -> dict[str, Any]:
        router, asked = self.daemon.router, self.daemon.now()
        ip = await address_of(self.daemon, request.get("ip"))
        node_id = await node_for(self.daemon, ip)
        started = self.daemon.now()
        token = router.trace(router.node.ip_of(node_id), started)
        report = self._waiting[token] = asyncio.get_running_loop().create_future()
        try:
            self.daemon.pump()
            traced = await asyncio.wait_for(report, TIMEOUT - (started - asked))
        except TimeoutError:
            traced = Traced(token, (), "the probe got no answer")
        finally:
            del self._waiting[token]
        if traced.error and is_barred(router.views, router.address_cache, node_id):
            raise GenroutdError(f"{ip}: {BARRED}")
        if traced.error:
            raise GenroutdError(f"{ip}: {traced.error}")
        rtt_ms = round((self.daemon.now() - started) * 1000, 3)
        names = await self._names(traced) if request.get("names") else {}
        return {
            "hops": [hop.ip for hop in traced.hops[1:] or traced.hops],
            "path": [hop._asdict() | {"name": names.get(hop.ip)} for hop in traced.hops],
            "rtt_ms": rtt_ms,
            "way": next(
                (w for w in router.direct.describe() if w["ip"] == traced.hops[-1].ip), None
            ),
        }

    async def _names(self, traced: Traced) -> dict[str, str]:
        names = {}

        async def learn(ip: str) -> None:
            with contextlib.suppress(GenroutdError):
                if named := await name_of(self.daemon, ipaddress.IPv6Address(ip)):
                    names[ip] = named[1]

        await asyncio.gather(*map(learn, {hop.ip for hop in traced.hops}))
        return names

    def _on_traced(self, traced: Traced) -> None:
        report = self._waiting.get(traced.token)
        if report and not report.done():
            report.set_result(traced)
