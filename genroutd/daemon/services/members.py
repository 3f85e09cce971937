"""A member's side of a private mesh: the date, its stored register, and its own certificate."""

import asyncio
import os
import time
from pathlib import Path
from typing import Any

from genroutd.core.base.outputs import MembersChanged
from genroutd.core.services.questions import Topic
from genroutd.daemon.config.keys import fingerprint
from genroutd.daemon.control.server import Request
from genroutd.daemon.reports.member import describe_member
from genroutd.daemon.services.asking import ask_node, is_there
from genroutd.daemon.services.destination import parse_ip
from genroutd.daemon.services.service import Service
from genroutd.daemon.state import CHANGED
from genroutd.errors import GenroutdError, InputError
from genroutd.wire import WireError

DATE_GAP = 30.0
STORE_DELAY = 0.02  # So that the news leaves before the disk holds us up.
STORING_SHARE = 0.05  # Of the time, while a long register keeps changing.
STATEMENTS_AN_ANSWER = 2048
MOST_CALLED, ROLL_CALL_PATIENCE = 128, 5.0
TRANSITIONAL = (
    "nodes that have only the shared key can still join, and their traffic is in the clear;"
    " remove `transitional` when the last is a member"
)
_NO_MEMBER = "that daemon is no member of a private mesh"


class Members(Service):
    def start(self) -> None:
        daemon = self.daemon
        self._roster = roster = daemon.router.roster
        self._problem: str | None = None
        self._due: asyncio.TimerHandle | None = None
        self._resting_until = 0.0
        self._stored: object = None
        daemon.commands["spread"] = self._spread
        daemon.commands["statements"] = self._statements
        daemon.commands["roll_call"] = self._roll_call
        if not roster:
            return
        from genroutd.daemon.members.revocation_list import read_register

        # Even an empty register is stored, to show the next run that nothing has been lost.
        roster.afresh = not os.path.lexists(self._path)
        if not roster.afresh:
            try:
                register = read_register(self._path, roster.register.trust)
            except InputError as error:
                advice = "copy revocations.toml from the authority's folder in its place"
                raise GenroutdError(f"{error}; {advice}") from None
            self._stored = self._path, register.edition
            roster.restore(register)
        daemon.router.set_date(time.time(), daemon.now())
        self._own = roster.own
        daemon.config = daemon.config.certified_by(roster.own)
        daemon.router.node.name = roster.own.name
        daemon.router.reconfigure(daemon.config.settings, daemon.keys, daemon.now())
        daemon.outputs[MembersChanged] = self._on_change
        daemon.spawn(self._keep_date())
        self.reload()

    @property
    def _path(self) -> Path:
        """A node that moves to another mesh and back has forgotten nothing."""
        membership = self.daemon.config.membership
        assert membership
        return self.daemon.state.directory / f"revocations-{fingerprint(membership.authority)}.toml"

    def reload(self) -> None:
        if self._roster and not self._roster.strict:
            self.daemon.log.warning("member", f"transitional: {TRANSITIONAL}")

    def status(self) -> dict[str, Any]:
        roster, router = self._roster, self.daemon.router
        if not (roster and router.sessions):
            return {"mode": "shared-key" if self.daemon.keys else "open", "member": None}
        register = roster.register
        disputed = (c[0] for key, c in register.claims.items() if register.is_disputed(key))
        member = describe_member(roster.own) | {
            "authority": fingerprint(register.trust.authority),
            "rival_authority": register.has_rival,
            "objection": roster.objection(roster.own),
            "join_by": roster.own.join_by if roster.is_unseen(roster.own) else None,
            "used_twice": sorted(
                one.certificate.name for one in disputed if not register.is_revoked(one.certificate)
            ),
            "revocations": len(register.revocations),
            "sessions": router.sessions.count,
            "storage_problem": self._problem,
            "ungranted": sorted(map(str, router.prefixes.routes.ungranted)),
        }
        if roster.strict:
            return {"mode": "private", "member": member}
        return {"mode": "transitional", "warning": TRANSITIONAL, "member": member}

    def stop(self) -> None:
        if self._due:
            self._due.cancel()
        self._store()

    def _spread(self, request: Request) -> dict[str, Any]:
        statements = self.daemon.router.statements
        if not (self._roster and statements):
            raise GenroutdError(_NO_MEMBER)
        try:
            given = [bytes.fromhex(text) for text in request["statements"]]
        except (KeyError, TypeError, ValueError):
            raise InputError("statements: must be a list of texts in hex") from None
        try:
            statements.add(given, self.daemon.now())
        except WireError as error:
            cause = "it is a member of another mesh, or its authority has another key"
            raise GenroutdError(f"that daemon refuses it ({error}): {cause}") from None
        finally:
            self.daemon.pump()
        self._store()
        if self._problem:
            raise GenroutdError(f"the news is spreading, but {self._problem}")
        return {"revocations": len(self._roster.register.revocations)}

    def _statements(self, request: Request) -> dict[str, Any]:
        if not self._roster:
            raise GenroutdError(_NO_MEMBER)
        register, start = self._roster.register, request.get("start", 0)
        if type(start) is not int or start < 0:
            raise InputError("start: must be a whole number")
        part = register.everything()[start : start + STATEMENTS_AN_ANSWER]
        return {"authority": register.trust.authority.hex(), "statements": [s.hex() for s in part]}

    async def _roll_call(self, request: Request) -> list[str | None]:
        """Return the version of each node that answers."""
        daemon, ips = self.daemon, request.get("ips")
        if not isinstance(ips, list) or len(ips) > MOST_CALLED:
            raise InputError(f"ips: must be a list of at most {MOST_CALLED}")

        async def call(text: object) -> str | None:
            node_id = daemon.router.node.id_of(parse_ip(text).packed) or 0
            if answer := await ask_node(daemon, node_id, Topic.VERSION, (), ROLL_CALL_PATIENCE):
                return str(answer[0])[:32]
            return "0.2" if await is_there(daemon, node_id) else None

        return list(await asyncio.gather(*map(call, ips)))

    def _on_change(self, _: MembersChanged) -> None:
        delay = max(STORE_DELAY, self._resting_until - self.daemon.now())
        self._due = self._due or asyncio.get_running_loop().call_later(delay, self._follow)

    def _follow(self) -> None:
        daemon, roster, self._due = self.daemon, self._roster, None
        self._store()
        if roster and roster.own != self._own:
            self._own = roster.own
            daemon.log.info("member", f"this node has a new certificate, as {roster.own.name!r}")
            daemon.reconfigure(daemon.config, daemon.keys)

    def _store(self) -> None:
        roster, daemon = self._roster, self.daemon
        if roster is None or self._stored == (self._path, roster.register.edition):
            return
        from genroutd.daemon.members.revocation_list import write_register

        began = daemon.now()
        try:
            if roster.own.replaces and not daemon.state.read(CHANGED):
                daemon.state.write(CHANGED, {"rights": True})
            write_register(self._path, roster.register)
        except (OSError, GenroutdError) as error:
            self._problem = f"{self._path} cannot be saved: {getattr(error, 'strerror', error)}"
            daemon.log.warning("member", self._problem)
            return
        self._stored, self._problem = (self._path, roster.register.edition), None
        self._resting_until = daemon.now() + min((daemon.now() - began) / STORING_SHARE, 1.0)

    async def _keep_date(self) -> None:
        while True:
            await asyncio.sleep(DATE_GAP)
            self.daemon.router.set_date(time.time(), self.daemon.now())
            self.daemon.pump()
            self._store()  # If that failed before.
