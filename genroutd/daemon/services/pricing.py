"""The commands `quote` and `ledger`, and the ledger's place in the state directory."""

import asyncio
import threading
from collections.abc import Callable
from typing import Any

from genroutd.core.services.pricing.ledger import Totals
from genroutd.core.services.pricing.quote import is_barred, quote
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.destination import BARRED, OutsideError, address_of, look_up, node_for
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError, InputError

STATE = "ledger"


class Ledger(Service):
    def start(self) -> None:
        daemon = self.daemon
        self._pricing = daemon.router.pricing
        self._writing = threading.Lock()
        self._stopped = False
        if (saved := daemon.state.read(STATE)) is not None:
            amounts: list[Any] = [saved.get(key) for key in Totals._fields]
            if not all(type(amount) is int and amount >= 0 for amount in amounts):
                raise GenroutdError(f"{daemon.state.directory / STATE}.json: not a ledger")
            self._pricing.restore(Totals(*amounts))
        self._saved = self._pricing.totals
        self._pricing.save_to(lambda totals, done: daemon.spawn(self._store(totals, done)))
        daemon.commands["ledger"] = self._ledger
        daemon.commands["quote"] = self._quote

    def stop(self) -> None:
        try:
            self._write(self._pricing.totals, last=True)
        except GenroutdError as error:
            self.daemon.log.warning("ledger", str(error))

    async def _store(self, totals: Totals, done: Callable[[], None]) -> None:
        try:
            await asyncio.to_thread(self._write, totals)  # A slow disk must not hold up probes.
        except GenroutdError as error:
            self.daemon.counters["ledger_saves_failed"] += 1
            self.daemon.log.warning("ledger", f"{error}; a crash now would lose its latest entries")
        self.daemon.pump()  # Brings the router's clock up to date.
        done()
        self.daemon.pump()

    def _write(self, totals: Totals, *, last: bool = False) -> None:
        with self._writing:
            stopped, self._stopped = self._stopped, self._stopped or last
            if totals != self._saved and not stopped:
                self.daemon.state.write(STATE, totals._asdict())
                self._saved = totals

    def _ledger(self, _: Request) -> dict[str, Any]:
        return self._pricing.totals._asdict() | {"pricing": self.daemon.config.settings.pricing}

    async def _quote(self, request: Request) -> dict[str, Any]:
        daemon, router, ip = (
            self.daemon,
            self.daemon.router,
            await address_of(self.daemon, request.get("ip")),
        )
        try:
            node_id = await node_for(daemon, ip)
        except OutsideError as error:  # Scripts rely on this exit status.
            raise InputError(str(error)) from None
        node_ip = router.node.ip_of(node_id)
        await look_up(daemon, node_ip)
        if is_barred(router.views, router.address_cache, node_id):
            raise GenroutdError(f"{ip}: {BARRED}")
        price = 0 if node_ip == router.ip else quote(router.views, router.address_cache, node_id)
        if price is None:
            raise GenroutdError(f"{ip}: no node in reach has that address")
        return {
            "ip": str(ip),
            "node": str(node_ip),
            "price_per_byte": price,
            "pricing": daemon.config.settings.pricing,
        }
