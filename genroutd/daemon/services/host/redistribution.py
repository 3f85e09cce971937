"""Which of another router's routes to announce, without feeding any back.

A route that we install may be passed on by that router, and come back to us or to a second border
node as its own. Announcing it would keep the prefix alive for ever. So a prefix crosses a border
one way at a time, in the direction from which it came first, and after it has gone from one side a
hold-down lets its echoes die before it may cross the other way. A route that turns up only during
the hold-down is almost surely an echo, and must last much longer to be believed. A prefix that is
new in the mesh waits too, since it may have come from our own other side by a quicker border.

babeld can keep a dead route for minutes, so its routes have a longer wait still, in three cases.
A route of babeld's is taken for an echo if it turns up so soon after the mesh lost the prefix. A
border that found a prefix on both sides when it joined, and so cannot tell which side had it first,
does not take over sooner. And since a border that does take over may announce a prefix that is
gone, one that lately had it from babeld keeps its own route into the mesh from being passed back.

A second border to the same network cannot tell its routes from echoes, and so only stands by. An
operator whose other router filters the echoes out can turn this guard off.
"""

from collections.abc import Collection
from math import inf

from genroutd.core.base.prefixes import Prefix, objection
from genroutd.daemon.config.route_rules import PROTOCOLS, RouteRule, chosen
from genroutd.daemon.linux.instance import GUARD_PROTOCOLS
from genroutd.daemon.linux.netlink import PROTOCOL
from genroutd.daemon.linux.routes import BLACKHOLE, PROHIBIT, UNICAST, UNREACHABLE, Route

MAX_ANNOUNCED = 1024
HOLD_DOWN = 5.0
FLAP = HOLD_DOWN / 2  # A prefix that is gone for longer may come back from a border that stood by.
LATE_HOLD_DOWN = 90.0
BABEL_HOLD_DOWN = 180.0  # Under its default timers, babeld's dead routes last about 100 s.
OWN_ECHO = 1.0  # For so long after we withdraw a prefix, the mesh may still count us.
LISTENING = 2.0  # After joining a mesh, to learn what it has.


def is_selected(rules: list[RouteRule], route: Route, mesh: Prefix) -> bool:
    return (
        (route.kind == UNICAST or _is_aggregate(route))
        and route.protocol not in (PROTOCOL, *GUARD_PROTOCOLS)
        and not route.by_source
        and chosen(rules, route.prefix, route.protocol, route.table)
        and not (mesh.covers(route.prefix) or objection(route.prefix, mesh))
    )


def _is_aggregate(route: Route) -> bool:
    """babeld marks a route that it has lost in the same way, and so does a host with no uplink."""
    is_lost = route.protocol == PROTOCOLS["babel"] or route.prefix.is_default
    return route.kind in (BLACKHOLE, UNREACHABLE, PROHIBIT) and not is_lost


def widest_first(prefix: Prefix) -> tuple[int, bytes]:
    return prefix.length, prefix.address


class Border:
    def __init__(self) -> None:
        self.guarded = True
        self.announced: set[Prefix] = set()
        self.over_limit = 0
        self._outside: set[Prefix] = set()  # Those that the kernel had first.
        self._inside: set[Prefix] = set()  # Those that others in the mesh had first.
        self._left_outside: dict[Prefix, float] = {}
        self._left_inside: dict[Prefix, float] = {}
        self._in_kernel: set[Prefix] = set()
        self._late: dict[Prefix, float] = {}  # When each turned up, in its hold-down.
        self._new_inside: dict[Prefix, float] = {}
        self._joined_at = inf
        self._lately_inside: dict[Prefix, float] = {}
        self._lately_outside: dict[Prefix, float] = {}
        self._doubtful: set[Prefix] = set()  # Those that were on both sides when we joined.

    @property
    def unexported(self) -> Collection[Prefix]:
        """The prefixes whose routes into the mesh the other router must not pass on."""
        return self._lately_outside.keys()

    @property
    def kept_out(self) -> set[Prefix]:
        """The prefixes that must get no route into the mesh."""
        return self._outside | self._left_outside.keys() | self._new_inside.keys()

    def update(
        self,
        in_kernel: set[Prefix],
        in_mesh: Collection[Prefix],
        joined: bool,
        now: float,
        from_babel: Collection[Prefix] = (),
    ) -> None:
        if not self.guarded:
            in_mesh, self._inside, self._left_inside, self._late = (), set(), {}, {}
        hold_down = HOLD_DOWN if self.guarded else 2 * OWN_ECHO
        self._joined_at = min(self._joined_at, now) if joined else inf
        self._left_outside |= dict.fromkeys(self._outside - in_kernel, now)
        ours = self.announced | {p for p, at in self._left_outside.items() if now < at + OWN_ECHO}
        inside = {prefix for prefix in in_mesh if prefix not in ours}
        self._left_inside |= dict.fromkeys(self._inside - inside, now)
        flapped = {prefix for prefix, at in self._left_inside.items() if now < at + FLAP}
        self._new_inside |= dict.fromkeys(inside - self._inside - flapped, now)
        self._late |= dict.fromkeys((in_kernel - self._in_kernel) & self._left_inside.keys(), now)
        self._outwait_babel(in_kernel, inside, from_babel, now)
        self._in_kernel = in_kernel
        self._late = {
            prefix: at
            for prefix, at in self._late.items()
            if prefix in in_kernel
            and now < at + (BABEL_HOLD_DOWN if prefix in from_babel else LATE_HOLD_DOWN)
        }
        for held in (self._left_outside, self._left_inside, self._new_inside):
            for prefix in [prefix for prefix, at in held.items() if now >= at + hold_down]:
                del held[prefix]
        held_down = self._left_inside.keys() | self._late.keys()
        came_from_mesh = (self._inside | held_down) - self.kept_out
        self._outside, self._inside = in_kernel - came_from_mesh, inside
        wanted = in_kernel - inside - held_down
        if self.guarded and now < self._joined_at + LISTENING:
            wanted = set()
        self.over_limit = max(len(wanted) - MAX_ANNOUNCED, 0)
        self.announced = set(sorted(wanted, key=widest_first)[:MAX_ANNOUNCED])

    def _outwait_babel(
        self, in_kernel: set[Prefix], inside: set[Prefix], babels: Collection[Prefix], now: float
    ) -> None:
        if not self.guarded:
            self._lately_inside, self._lately_outside, self._doubtful = {}, {}, set()
            return
        if now < self._joined_at + LISTENING:
            self._doubtful |= inside.intersection(babels)
        new = (in_kernel - self._in_kernel - inside).intersection(babels)
        echoes = new & self._lately_inside.keys() - self._lately_outside.keys()
        self._late |= dict.fromkeys(echoes | self._doubtful - inside, now)
        self._doubtful &= inside & in_kernel
        self._lately_inside |= dict.fromkeys(self._inside - inside, now)
        self._lately_outside |= dict.fromkeys(self._outside.intersection(babels), now)
        for held in self._lately_inside, self._lately_outside:
            for prefix in [prefix for prefix, at in held.items() if now >= at + BABEL_HOLD_DOWN]:
                del held[prefix]
