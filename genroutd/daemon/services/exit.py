"""The `exit` command. Its choice outlasts a restart, or a reboot would let traffic leak."""

import dataclasses
from typing import Any

from genroutd.daemon.config.options import Config
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.service import Service
from genroutd.daemon.state import State
from genroutd.errors import GenroutdError, InputError

STORED_AS = "exit"
NEEDS_MEMBERS = "only in a private mesh does a name prove who the exit is; see `members`"


def with_chosen_exit(config: Config, state: State) -> Config:
    name = (state.read(STORED_AS) or {}).get("name")
    if not (isinstance(name, str) and config.membership):
        return config
    return dataclasses.replace(config, settings=config.settings.updated(_settings_for(name)))


def _settings_for(name: str) -> dict[str, Any]:
    return {"exit": name, "accept_default": False}


class Exit(Service):
    def start(self) -> None:
        self.daemon.commands["exit"] = self._exit
        self.reload()

    def reload(self) -> None:
        if self.daemon.config.settings.exit and not self.daemon.config.membership:
            raise InputError(f"exit: {NEEDS_MEMBERS}")

    def status(self) -> dict[str, Any]:
        settings, routes = self.daemon.config.settings, self.daemon.router.prefixes.routes
        exits = routes.exits()
        return {
            "exit": settings.exit or ("nearest" if settings.accept_default else None),
            "exits": [{"name": n, "prefixes": list(map(str, exits[n]))} for n in sorted(exits)],
        }

    def _exit(self, request: Request) -> dict[str, Any]:
        """A `name` of "" gives the exit up, and null goes back to what the config says."""
        daemon, name = self.daemon, request.get("name")
        if "name" not in request:
            return self.status()
        if not daemon.config.membership:
            raise GenroutdError(NEEDS_MEMBERS)
        if not isinstance(name, str | None):
            raise InputError("name must be text or null")
        offered = {known.casefold(): known for known in daemon.router.prefixes.routes.exits()}
        if name and not (name := offered.get(name.casefold())):
            known = ", ".join(sorted(offered.values())) or "none"
            raise GenroutdError(f"{request['name']!r:.80} is no exit in reach; the exits: {known}")
        daemon.state.write(STORED_AS, {"name": name})
        if name is None:
            daemon.commands["reload"]({})
        else:
            daemon.change_settings(_settings_for(name))
        return self.status()
