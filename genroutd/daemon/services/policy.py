"""The commands `policy` and `drain`."""

import asyncio
from collections.abc import Iterable
from typing import Any

from genroutd.core.base.rules import link_rules, pair_rules
from genroutd.core.neighbours.link import Link
from genroutd.core.services.transit.grouping import linked_pairs
from genroutd.core.services.transit.pair_rules import named
from genroutd.daemon.control.server import Request
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError, InputError

KEYS = (
    "transit",
    "transit_cost",
    "pair_transit",
    "genes_produced",
    "genes_applied",
    "power_cost",
    "backbone",
)
QUIET = 1.0  # Seconds with nothing forwarded, after which a node counts as drained.
POLL = 0.05
DEFAULT_TIMEOUT, LONGEST_TIMEOUT = 30.0, 3600.0


class Policy(Service):
    def start(self) -> None:
        self._transit = self.daemon.router.transit
        self.daemon.commands["policy"] = self._policy
        self.daemon.commands["drain"] = self._drain

    def status(self) -> dict[str, Any]:
        return {
            "transit": self.daemon.config.settings.transit,
            "draining": self._transit.policy.draining,
            "backbone": self.daemon.router.backbone.member,
        }

    def _policy(self, request: Request) -> dict[str, Any]:
        changes = request.get("set", {})
        if not isinstance(changes, dict) or not changes.keys() <= set(KEYS):
            raise InputError(f"set: must be an object with some of the keys {', '.join(KEYS)}")
        if changes:
            self.daemon.change_settings(changes)
            self.daemon.log.info("policy", f"changed {', '.join(changes)}, until the next reload")
        router, settings = self.daemon.router, self.daemon.config.settings
        words = [word for rule in pair_rules(settings.pair_transit) for word in rule[:2]]
        words += [rule.neighbour for rule in link_rules(settings.power_cost)]
        view = router.views.current
        linked = linked_pairs(view, router.scheme, self._transit.tolls) if view else []
        toll, due = self.daemon.router.power.pending or (None, None)
        return {key: getattr(settings, key) for key in KEYS} | {
            "draining": self._transit.policy.draining,
            "battery": self.daemon.router.power.level,
            "backbone_member": self.daemon.router.backbone.member,
            "toll": self._transit.tolls.amount,
            "next_battery_toll": toll,
            "next_battery_toll_in_s": due and round(max(due - self.daemon.now(), 0), 1),
            "unmatched": [
                w for w in dict.fromkeys(words) if not named(router.node, router.links, w)
            ],
            "linked_neighbours": [list(map(self._ip, pair)) for pair in linked],
        }

    async def _drain(self, request: Request) -> dict[str, Any]:
        undo, timeout = request.get("undo", False), request.get("wait_s", DEFAULT_TIMEOUT)
        if type(undo) is not bool:
            raise InputError("undo: must be true or false")
        if type(timeout) not in (int, float) or not 0 <= timeout <= LONGEST_TIMEOUT:
            raise InputError(f"the timeout must be from 0 to {LONGEST_TIMEOUT:g} seconds")
        daemon, policy, began = self.daemon, self._transit.policy, self.daemon.now()
        daemon.pump()  # Brings the router's clock up to date.
        policy.drain(not undo)
        daemon.pump()
        daemon.log.info("policy", "no longer draining" if undo else "draining")
        if not undo:
            await self._emptied(began + timeout)
        return {"draining": policy.draining, "waited_s": round(daemon.now() - began, 3)}

    async def _emptied(self, deadline: float) -> None:
        daemon, policy = self.daemon, self._transit.policy
        forwarded, busy_at = -1, daemon.now()
        advice = "It goes on forwarding; `genroutd drain --undo` ends the drain"
        while True:
            await asyncio.sleep(POLL)
            if not policy.draining:
                raise GenroutdError("the drain was undone")
            in_effect, count = policy.in_effect, daemon.counters["packets_forwarded"]
            if in_effect and (cut_off := policy.dependants()):
                names = _names(link.name or self._ip(link) for link in cut_off)
                problem = f"this node is the only way to {names} that does not drain or refuse"
                raise GenroutdError(f"{problem}. {advice}")
            if count != forwarded:
                forwarded, busy_at = count, daemon.now()
            if in_effect and daemon.now() - busy_at >= QUIET:
                return
            if daemon.now() >= deadline:
                cause = "packets still come" if in_effect else "the mesh has not converged"
                raise GenroutdError(f"not drained in time: {cause}. {advice}")

    def _ip(self, link: Link) -> str:
        return str(self.daemon.router.node.ip_of(link.neighbour.id))


def _names(names: Iterable[str], most: int = 5) -> str:
    shown = [f"{name!r:.80}" for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" * (len(shown) > most))
