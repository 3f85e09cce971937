import pytest

from genroutd.core.base.prefixes import parse_prefix
from genroutd.daemon.config.route_rules import PROTOCOLS, parse_rule
from genroutd.daemon.linux.instance import GUARD_PROTOCOLS
from genroutd.daemon.linux.netlink import PROTOCOL
from genroutd.daemon.linux.routes import BLACKHOLE, UNREACHABLE
from genroutd.daemon.services.host.redistribution import (
    BABEL_HOLD_DOWN,
    HOLD_DOWN,
    LATE_HOLD_DOWN,
    LISTENING,
    MAX_ANNOUNCED,
    Border,
    is_selected,
)
from tests.daemon.services.routes import route

LAN = parse_prefix("10.1.0.0/24")
MESH = parse_prefix("fd67:656e:726f:7574::/64")
BIRD, BABEL = PROTOCOLS["bird"], PROTOCOLS["babel"]
ROUTES = [
    route("10.1.0.0/24", protocol=BIRD),
    route("10.9.1.0/24", protocol=BIRD),
    route("0.0.0.0/0", protocol=BIRD),
    route("fd00:2::/64", protocol=BABEL),
    route("fd00:7::/64", protocol=BABEL, table=7),
    route("10.8.0.0/16", protocol=BIRD, kind=BLACKHOLE, table=8),
    # No rule can choose these.
    route("fd00:3::/64", protocol=BABEL, by_source=True),
    route("fd00:4::/64", protocol=BABEL, kind=UNREACHABLE),
    route("::/0", protocol=BIRD, kind=UNREACHABLE),
    route("fd00:6::/64", protocol=GUARD_PROTOCOLS[1], kind=UNREACHABLE),
    route("fd00:5::/64", protocol=PROTOCOL),
    route("fe80::/64"),
    route(str(MESH)),
]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (["table main"], "10.1.0.0/24 10.9.1.0/24 fd00:2::/64"),
        (["Proto BIRD"], "10.1.0.0/24 10.9.1.0/24"),
        (["proto 42"], "fd00:2::/64"),
        (["table 7"], "fd00:7::/64"),
        (["table 8"], "10.8.0.0/16"),
        (["default"], "0.0.0.0/0"),
        (["deny within 10.9.0.0/16", "within 10.0.0.0/8"], "10.1.0.0/24"),
        (["within 10.0.0.0/8", "deny within 10.9.0.0/16"], "10.1.0.0/24 10.9.1.0/24"),
        (["deny proto bird"], ""),
    ],
)
def test_the_first_rule_that_matches_decides(rules, expected):
    chosen = {r.prefix for r in ROUTES if is_selected(list(map(parse_rule, rules)), r, MESH)}
    assert chosen == set(map(parse_prefix, expected.split()))


class Scene:
    """A border, and one prefix that the other router and the rest of the mesh may have."""

    def __init__(self, *, babel=True):
        self.border, self.now, self.babels = Border(), 0.0, {LAN} if babel else set()
        self.wait(LISTENING)

    def wait(self, seconds, *, kernel=False, mesh=False):
        """Return whether it was announced at each moment."""
        announced = []
        for _ in range(round(seconds / 0.5)):
            listed = {LAN} if mesh or self.border.announced else set()
            self.border.update({LAN} if kernel else set(), listed, True, self.now, self.babels)
            announced.append(LAN in self.border.announced)
            self.now += 0.5
        return announced


def test_a_route_is_announced_while_it_is_there_and_its_echo_is_kept_out():
    scene = Scene()
    assert all(scene.wait(60, kernel=True))
    assert not any(scene.wait(HOLD_DOWN, mesh=True))
    assert scene.border.kept_out == {LAN}
    scene.wait(2, mesh=True)
    assert not scene.border.kept_out


def test_a_route_that_flaps_is_announced_again_at_once():
    scene = Scene()
    scene.wait(5, kernel=True)
    scene.wait(2)
    assert all(scene.wait(5, kernel=True))


def test_a_second_border_stands_by_and_takes_over():
    scene = Scene()
    scene.wait(1, mesh=True)
    assert not any(scene.wait(60, kernel=True, mesh=True))
    assert not any(scene.wait(HOLD_DOWN, kernel=True))
    assert all(scene.wait(5, kernel=True))


def test_a_prefix_that_a_quicker_border_announced_is_not_handed_back():
    scene = Scene()
    for kernel in False, True, True:
        scene.wait(HOLD_DOWN - 1, kernel=kernel, mesh=True)
        assert scene.border.kept_out == {LAN}


@pytest.mark.parametrize(
    ("gone_for", "waits"), [(1, False), (HOLD_DOWN - 1, True), (HOLD_DOWN, True), (10, True)]
)
def test_a_prefix_that_another_border_takes_over_waits_but_one_that_flaps_does_not(gone_for, waits):
    """That border may have nothing but our own echo, which our route would then keep alive."""
    scene = Scene()
    scene.wait(10, mesh=True)
    scene.wait(gone_for)
    scene.wait(HOLD_DOWN - 1, mesh=True)
    assert (LAN in scene.border.kept_out) == waits
    scene.wait(2, mesh=True)
    assert not scene.border.kept_out


@pytest.mark.parametrize(("babel", "after"), [(False, 1), (True, 1), (True, 100)])
def test_a_route_that_turns_up_as_the_mesh_loses_it_is_long_taken_for_an_echo(babel, after):
    scene = Scene(babel=babel)
    scene.wait(10, mesh=True)
    scene.wait(after)
    assert not any(scene.wait(BABEL_HOLD_DOWN if babel else LATE_HOLD_DOWN, kernel=True))
    assert all(scene.wait(5, kernel=True))


def test_what_babel_had_is_not_handed_back_while_another_border_may_hold_its_dead_route():
    scene = Scene()
    scene.wait(5, kernel=True)
    scene.wait(BABEL_HOLD_DOWN - 1, mesh=True)
    assert LAN in scene.border.unexported
    scene.wait(2, mesh=True)
    assert not scene.border.unexported


def test_a_border_that_joins_late_outwaits_babels_echo():
    scene = Scene()
    scene.border = Border()
    scene.wait(10, kernel=True, mesh=True)
    assert not any(scene.wait(BABEL_HOLD_DOWN, kernel=True))
    assert all(scene.wait(5, kernel=True))


def test_without_the_guard_every_border_announces():
    scene = Scene()
    scene.border.guarded = False
    scene.wait(5, mesh=True)
    assert all(scene.wait(5, kernel=True, mesh=True))


def test_a_new_border_listens_first_and_keeps_the_widest_routes_within_its_limit():
    hosts = {parse_prefix(f"fd00::{number:x}") for number in range(1, MAX_ANNOUNCED + 1)}
    border = Border()
    border.update({LAN, *hosts}, (), True, 0)
    assert not border.announced
    border.update({LAN, *hosts}, (), True, LISTENING)
    assert (len(border.announced), border.over_limit) == (MAX_ANNOUNCED, 1)
    assert LAN in border.announced
