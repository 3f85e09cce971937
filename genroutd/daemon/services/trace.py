"""The `trace` command: send a real probe, and wait for its report."""

import asyncio
import ipaddress
from typing import Any

from genroutd.core.base.outputs import Traced
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError, InputError

TIMEOUT = 9.0  # Within a client's patience. While the mesh converges, the router waits longer.


def parse_ip(text: object) -> ipaddress.IPv6Address:
    try:
        if isinstance(text, str):
            return ipaddress.IPv6Address(text.strip().partition("%")[0])
    except ValueError:
        pass
    raise InputError(f"{text!r:.60} is not an IPv6 address")


class Tracer(Service):
    def start(self) -> None:
        self._waiting: dict[int, asyncio.Future[Traced]] = {}
        self.daemon.commands["trace"] = self._trace
        self.daemon.outputs[Traced] = self._on_traced

    async def _trace(self, request: Request) -> dict[str, Any]:
        ip, started = parse_ip(request.get("ip")), self.daemon.now()
        token = self.daemon.router.trace(ip, started)
        report = self._waiting[token] = asyncio.get_running_loop().create_future()
        try:
            self.daemon.pump()
            traced = await asyncio.wait_for(report, TIMEOUT)
        except TimeoutError:
            raise GenroutdError(f"{ip}: the probe got no answer") from None
        finally:
            del self._waiting[token]
        if traced.error:
            raise GenroutdError(f"{ip}: {traced.error}")
        return {
            "hops": [hop.ip for hop in traced.hops[1:] or traced.hops],
            "path": [hop._asdict() for hop in traced.hops],
            "rtt_ms": round((self.daemon.now() - started) * 1000, 3),
        }

    def _on_traced(self, traced: Traced) -> None:
        report = self._waiting.get(traced.token)
        if report and not report.done():
            report.set_result(traced)
