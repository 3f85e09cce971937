"""The commands `map` and `trace_from`, and this node's answers to those of others."""

import asyncio
import math
from typing import Any

from genroutd.core.base.identity import is_valid_id
from genroutd.core.services.questions import Topic, Values
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.destination import parse_ip
from genroutd.daemon.services.doctor.service import examine_locally
from genroutd.daemon.services.mapping import description, parts
from genroutd.daemon.services.mapping.walk import Walk
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError, InputError
from genroutd.wire import WireError
from genroutd.wire.control import fields

TRACE_PATIENCE = 12.0


class Mapper(Service):
    def start(self) -> None:
        daemon = self.daemon
        self._walking = asyncio.Lock()
        daemon.commands["map"] = self._map
        daemon.commands["trace_from"] = self._trace_from
        parts.serve(daemon, Topic.DESCRIPTION, self._describe)
        parts.serve(daemon, Topic.TRACE, self._trace)

    async def _map(self, request: Request) -> dict[str, Any]:
        async with self._walking:
            return await Walk(self.daemon, bool(request.get("findings"))).run()

    def _declines(self, asker: int) -> bool:
        return not self.daemon.config.mapped and asker != self.daemon.router.node.id

    async def _describe(self, asker: int, with_findings: int) -> Values:
        daemon = self.daemon
        if self._declines(asker):
            return description.decline(daemon)
        if not with_findings:
            return description.describe(daemon, ())
        findings = await examine_locally(daemon, daemon.status(), each_link=False)
        return description.describe(daemon, findings)

    async def _trace(self, asker: int, target: int) -> Values:
        """Return an error or else the round trip and the hops."""
        if self._declines(asker) or not is_valid_id(target):
            return "it declines", 0, ()
        node = self.daemon.router.node
        try:
            traced = await self.daemon.commands["trace"]({"ip": str(node.ip_of(target))})
        except GenroutdError as error:
            return str(error), 0, ()
        hops = [(hop["ip"], float(hop["score"]), hop["step"]) for hop in traced["path"]]
        return "", round(1000 * traced["rtt_ms"]), hops

    async def _trace_from(self, request: Request) -> dict[str, Any]:
        daemon, ips = self.daemon, [parse_ip(request.get(key)) for key in ("source", "ip")]
        source, target = (daemon.router.node.id_of(ip.packed) for ip in ips)
        if not (source and target):
            raise InputError("source and ip must be nodes of this mesh")
        end = daemon.now() + TRACE_PATIENCE
        try:
            got = await parts.fetch(daemon, source, Topic.TRACE, target, lambda _: end)
            error, rtt_us, hops = fields(got or ("it does not answer", 0, ()), (str, int, tuple), 0)
            path = [fields(hop, (str, float, str), 0) for hop in hops]
            if not (error or (path and all(math.isfinite(hop[1]) for hop in path))):
                raise WireError("not a trace")
        except WireError:
            error = "its answer is malformed"
        if error:
            raise GenroutdError(f"from {ips[0]}: {error:.200}")
        keys = "ip", "score", "step"
        return {"path": [dict(zip(keys, hop, strict=True)) for hop in path], "rtt_ms": rtt_us / 1e3}
