"""The commands `quote` and `ledger`, and the ledger's place in the state directory."""

import asyncio
import threading
from collections.abc import Callable
from typing import Any

from genroutd.core.services.pricing.ledger import Totals
from genroutd.core.services.pricing.quote import quote
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.service import Service
from genroutd.daemon.services.trace import TIMEOUT, parse_ip
from genroutd.errors import GenroutdError, InputError

STATE = "ledger"
POLL = 0.01


class Ledger(Service):
    def start(self) -> None:
        host = self.host
        self._pricing = host.router.transit.pricing
        self._writing = threading.Lock()
        self._stopped = False
        if (saved := host.state.read(STATE)) is not None:
            amounts: list[Any] = [saved.get(key) for key in Totals._fields]
            if not all(type(amount) is int and amount >= 0 for amount in amounts):
                raise GenroutdError(f"{host.state.directory / STATE}.json: not a ledger")
            self._pricing.restore(Totals(*amounts))
        self._saved = self._pricing.totals
        self._pricing.store = lambda totals, done: host.spawn(self._store(totals, done))
        host.commands["ledger"] = self._ledger
        host.commands["quote"] = self._quote

    def stop(self) -> None:
        try:
            self._write(self._pricing.totals, last=True)
        except GenroutdError as error:
            self.host.log.warning("ledger", str(error))

    async def _store(self, totals: Totals, done: Callable[[], None]) -> None:
        try:
            await asyncio.to_thread(self._write, totals)  # A slow disk must not hold up probes.
        except GenroutdError as error:
            self.host.counters["ledger_saves_failed"] += 1
            self.host.log.warning("ledger", f"{error}; a crash now would lose its latest entries")
        self.host.pump()  # Brings the router's clock up to date.
        done()
        self.host.pump()

    def _write(self, totals: Totals, *, last: bool = False) -> None:
        with self._writing:
            stopped, self._stopped = self._stopped, self._stopped or last
            if totals != self._saved and not stopped:
                self.host.state.write(STATE, totals._asdict())
                self._saved = totals

    def _ledger(self, _: Request) -> dict[str, Any]:
        return self._pricing.totals._asdict() | {"pricing": self.host.config.settings.pricing}

    async def _quote(self, request: Request) -> dict[str, Any]:
        host, router, ip = self.host, self.host.router, parse_ip(request.get("ip"))
        node_id = router.node.id_of(ip.packed)
        if node_id is None:
            raise InputError(f"{ip} is outside {host.config.settings.prefix}")
        distances, deadline = router.services.distances, host.now() + TIMEOUT
        distances.look_up(ip.packed, host.now())
        host.pump()
        while distances.distance(ip.packed, host.now()) is None and host.now() < deadline:
            host.pump()
            await asyncio.sleep(POLL)
        price = 0 if ip == router.ip else quote(router.views, router.peers, node_id)
        if price is None:
            raise GenroutdError(f"{ip}: no node in reach has that address")
        return {"ip": str(ip), "price_per_byte": price, "pricing": host.config.settings.pricing}
