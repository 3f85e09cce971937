"""Keeps the table of nftables that admits groups, as the rules and the senders change."""

import asyncio
import contextlib
from typing import Any

from genroutd.core.base.access_rules import AccessRule
from genroutd.core.base.outputs import SourceChanged
from genroutd.daemon.linux.nftables import Nftables, Table
from genroutd.daemon.linux.ports import served_ports
from genroutd.daemon.services.access_table import REFUSED, build, set_names, table_name
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError


class Access(Service):
    def start(self) -> None:
        self._kernel: Nftables | None = None
        self._rules: list[AccessRule] = []
        self._sources: dict[bytes, frozenset[str]] = {}  # As the kernel has them.
        self._counted = 0
        self.daemon.outputs[SourceChanged] = self._on_source
        if self.daemon.device and self.daemon.router.roster:
            with contextlib.suppress(OSError), contextlib.closing(self._open()) as kernel:
                if kernel.exists():  # A daemon that crashed has left it.
                    kernel.write(None)
        self.reload()

    def reload(self) -> None:
        rules = self.daemon.router.access.rules
        if rules == self._rules or not self.daemon.device:
            return
        try:
            self._write(rules)
        except OSError as error:
            needs = "the kernel needs nf_tables, with nft_ct and labels"
            raise GenroutdError(f"allow: cannot be enforced ({error.strerror}); {needs}") from None

    def status(self) -> dict[str, Any]:
        self._count()
        return {"allow": list(self.daemon.config.settings.allow)}

    def _count(self) -> None:
        with contextlib.suppress(OSError):
            if self._kernel and (packets := self._kernel.packets(REFUSED)) > self._counted:
                self.daemon.counters["dropped_not_allowed"] += packets - self._counted
                self._counted = packets

    def stop(self) -> None:
        with contextlib.suppress(OSError):
            self._write([])

    def _open(self) -> Nftables:
        return Nftables(table_name(self.daemon.instance))

    def _write(self, rules: list[AccessRule]) -> None:
        daemon, loop = self.daemon, asyncio.get_running_loop()
        self._count()
        sources = {a: source.counts_as for a, source in daemon.router.access.sources.items()}
        if rules and not self._kernel:
            self._kernel = self._open()
            loop.add_reader(self._kernel.events, self._on_events, self._kernel)
        if self._kernel:
            table = build(daemon.instance, rules, sources, served_ports()) if rules else None
            self._kernel.write(table)
        self._rules, self._sources, self._counted = rules, sources, 0

    def _on_source(self, changed: SourceChanged) -> None:
        address, source = changed.address, self.daemon.router.access.sources.get(changed.address)
        before, after = self._sources.pop(address, frozenset()), frozenset[str]()
        if source:
            self._sources[address] = after = source.counts_as
        if not (self._kernel and self._rules) or before == after:
            return
        changes, names = (
            Table(table_name(self.daemon.instance)),
            set_names(self._rules, len(address)),
        )
        for who in before ^ after:
            changes.change_host(names[who], address, present=who in after)
        self._on_events(self._kernel)
        try:
            self._kernel.amend(changes)
        except OSError:
            self._mend()

    def _on_events(self, kernel: Nftables) -> None:
        if kernel.was_touched() and self._rules:
            self._mend()

    def _mend(self) -> None:
        """Without the table every port would be open, so a daemon that cannot have it stops."""
        self.daemon.log.warning("firewall", "the table of `allow` was changed or removed")
        try:
            self._write(self._rules)
        except OSError as error:
            raise SystemExit(f"genroutd: allow: cannot be enforced ({error.strerror})") from None
