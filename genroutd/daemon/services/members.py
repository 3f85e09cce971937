"""A member's side of a private mesh: the date, stored revocations, and the `revoke` command."""

import asyncio
import os
import time
from typing import Any

from genroutd.core.base.outputs import RevocationsChanged
from genroutd.daemon.config.keys import fingerprint
from genroutd.daemon.control.server import Request
from genroutd.daemon.reports.member import describe_member
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError, InputError
from genroutd.wire import WireError

DATE_GAP = 30.0
STORE_DELAY = 0.02  # So that the news leaves before the disk holds us up.
TRANSITIONAL = (
    "nodes that have only the shared key can still join, and their traffic is in the clear;"
    " remove `transitional` when the last is a member"
)


class Members(Service):
    def start(self) -> None:
        daemon = self.daemon
        self._roster, self._revocations = daemon.router.roster, daemon.router.revocations
        self._problem: str | None = None
        self._due: asyncio.TimerHandle | None = None
        daemon.commands["revoke"] = self._revoke
        if not (self._roster and self._revocations):
            return
        from genroutd.daemon.members.revocation_list import read_revocations

        # A node that moves to another mesh and back has forgotten nothing.
        name = f"revocations-{fingerprint(self._roster.authority)}.toml"
        self._path = daemon.state.directory / name
        if os.path.lexists(self._path):
            try:
                statements = read_revocations(self._path, self._roster.authority)
            except InputError as error:
                advice = "copy revocations.toml from the authority's folder in its place"
                raise GenroutdError(f"{error}; {advice}") from None
            self._revocations.add(statements, daemon.now())
            self._stored = len(statements)
        else:
            # Even an empty list is stored, to show the next run that nothing has been lost.
            self._revocations.afresh, self._stored = True, -1
        daemon.router.set_date(time.time(), daemon.now())
        daemon.outputs[RevocationsChanged] = self._store_soon
        daemon.spawn(self._keep_date())
        self.reload()

    def reload(self) -> None:
        if self._roster and not self._roster.strict:
            self.daemon.log.warning("member", f"transitional: {TRANSITIONAL}")

    def status(self) -> dict[str, Any]:
        roster, router = self._roster, self.daemon.router
        if not (roster and router.sessions):
            return {"mode": "shared-key" if self.daemon.keys else "open", "member": None}
        member = describe_member(roster.own) | {
            "authority": fingerprint(roster.authority),
            "objection": roster.objection(roster.own),
            "revocations": len(roster.revocations),
            "sessions": router.sessions.count,
            "storage_problem": self._problem,
            "ungranted": sorted(map(str, router.prefixes.routes.ungranted)),
        }
        if roster.strict:
            return {"mode": "private", "member": member}
        return {"mode": "transitional", "warning": TRANSITIONAL, "member": member}

    def stop(self) -> None:
        self._store()

    def _revoke(self, request: Request) -> dict[str, Any]:
        if not (self._roster and self._revocations):
            raise GenroutdError("that daemon is no member of a private mesh")
        try:
            statements = [bytes.fromhex(text) for text in request["statements"]]
        except (KeyError, TypeError, ValueError):
            raise InputError("statements: must be a list of texts in hex") from None
        try:
            self._revocations.add(statements, self.daemon.now())
        except WireError:
            raise GenroutdError("that daemon is a member of another mesh") from None
        finally:
            self.daemon.pump()
        self._store()
        if self._problem:
            raise GenroutdError(f"the news is spreading, but {self._problem}")
        return {"revocations": len(self._roster.revocations)}

    def _store_soon(self, _: RevocationsChanged) -> None:
        self._due = self._due or asyncio.get_running_loop().call_later(STORE_DELAY, self._store)

    def _store(self) -> None:
        if self._due:
            self._due.cancel()
        self._due, roster = None, self._roster
        if roster is None or len(roster.revocations) == self._stored:
            return
        from genroutd.daemon.members.revocation_list import write_revocations

        try:
            write_revocations(self._path, roster.authority, roster.revocations.values())
        except OSError as error:
            self._problem = f"{self._path} cannot be saved: {error.strerror}"
            self.daemon.log.warning("member", self._problem)
            return
        self._stored, self._problem = len(roster.revocations), None
        self.daemon.log.info("member", f"revocations stored: {self._stored}")

    async def _keep_date(self) -> None:
        while True:
            await asyncio.sleep(DATE_GAP)
            self.daemon.router.set_date(time.time(), self.daemon.now())
            self.daemon.pump()
            self._store()  # If that failed before.
