"""The node's name and IPv4 address, as commands and programs see them."""

import asyncio
import contextlib
import ipaddress
from typing import Any

from genroutd.core.base.outputs import NameProgressed
from genroutd.core.services.names.claims import name_pattern
from genroutd.daemon.config.options import DNS_PORT
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.destination import find, find_name, name_of, parse_destination
from genroutd.daemon.services.names import resolved
from genroutd.daemon.services.names.server import DnsServer
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError

RESOLVED_GAP = 2.0  # Between looks at systemd-resolved.


class Names(Service):
    def start(self) -> None:
        self._ipv4 = ""
        self._server: DnsServer | None = None
        self._problem: str | None = None
        self._reloaded = asyncio.Event()
        self.daemon.outputs[NameProgressed] = self._on_progress
        self.daemon.commands["resolve"] = self._resolve
        self.daemon.commands["resolvectl"] = lambda _: self._registration()
        self.reload()
        self.daemon.spawn(self._keep_registered())

    def reload(self) -> None:
        self._set_ipv4(self.daemon.config.settings.ipv4)
        config = self.daemon.config
        # A second mesh on the host takes the next port.
        port = config.dns_port + self.daemon.instance.number * (config.dns_port == DNS_PORT)
        endpoint = (config.dns_address, port) if port else None
        if endpoint != (self._server.endpoint if self._server else None):
            self.stop()
            self._problem = None
            try:
                self._server = DnsServer(self.daemon, endpoint) if endpoint else None
            except OSError as error:
                self._problem = f"cannot answer DNS on port {port} ({error.strerror})"
                self.daemon.log.warning("dns", f"{self._problem}; see dns_address and dns_port")
        self._reloaded.set()

    def status(self) -> dict[str, Any]:
        node, claims = self.daemon.router.node, self.daemon.router.names.claims
        return {
            "ipv4": self.daemon.config.settings.ipv4 or None,
            "dns_problem": self._problem,
            "duplicates": [
                {"kind": claim.kind, "value": claim.text, "ip": str(node.ip_of(rival))}
                for claim in claims.by_pattern.values()
                for rival in sorted(claim.rivals)
            ],
        }

    def stop(self) -> None:
        if self._server:
            self._server.close()
        self._server = None

    def _set_ipv4(self, wanted: str) -> None:
        device = self.daemon.device
        if wanted == self._ipv4:
            return
        if device is None:
            raise GenroutdError("ipv4 needs gen0, which this daemon lacks")
        if self._ipv4:
            device.remove_address(self._ipv4)
        self._ipv4 = ""
        try:
            if wanted:
                device.add_address(wanted)
        except OSError as error:
            raise GenroutdError(f"ipv4: cannot put it on gen0 ({error.strerror})") from None
        self._ipv4 = wanted

    def _on_progress(self, _: NameProgressed) -> None:
        self.daemon.name_progress.set()
        self.daemon.name_progress.clear()

    async def _resolve(self, request: Request) -> dict[str, Any]:
        wanted = parse_destination(request.get("name"))
        if isinstance(wanted, str):
            found = await find_name(self.daemon, wanted)
            [(node_id, name)] = found.holders.items()
        elif named := await name_of(self.daemon, wanted):
            node_id, name = named
            found = await find(self.daemon, name_pattern(name))
        else:
            raise GenroutdError(f"{wanted}: no node in reach has that address")
        ipv4 = found.ipv4 if [*found.holders] == [node_id] else None
        return {
            "name": name,
            "ip": str(self.daemon.router.node.ip_of(node_id)),
            "ipv4": str(ipaddress.IPv4Address(ipv4)) if ipv4 else None,
        }

    def _registration(self) -> list[list[str]]:
        device = self.daemon.device
        if not (device and self._server and resolved.is_running()):
            return []
        return resolved.commands(device.index, self._server.endpoint, self.daemon.config)

    async def _keep_registered(self) -> None:
        registered = None
        while True:
            self._reloaded.clear()
            watched, commands = self._watched(), self._registration()
            if commands and (watched, commands) != registered:
                registered = watched, commands
                await self._register(commands)
            while self._watched() == watched and not self._reloaded.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._reloaded.wait(), RESOLVED_GAP)

    def _watched(self) -> object:
        """systemd-resolved may start late or again, and forgets a device that was made anew."""
        device = self.daemon.device
        return resolved.started_at(), device and device.index

    async def _register(self, commands: list[list[str]]) -> None:
        try:
            await asyncio.to_thread(resolved.run, commands)
        except GenroutdError as error:
            if not resolved.ask_the_unit():
                self.daemon.log.info("dns", f"{error}; `genroutd register` does it as root")
