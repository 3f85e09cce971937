import shutil
from contextlib import closing
from pathlib import Path

import pytest

from genroutd.core.base.prefixes import PrefixSet, parse_prefix
from genroutd.daemon.linux.netlink import MAIN_TABLE, Place
from genroutd.daemon.linux.routes import BLACKHOLE
from genroutd.daemon.services.host import guard_file
from genroutd.daemon.services.host.bypasses import HostWays, bypasses
from genroutd.daemon.state import State
from genroutd.errors import GenroutdError
from tests.daemon.services.routes import route

STORED = Path(__file__).parents[2] / "stored" / "1" / "state"
PEER, ROUTER = bytes([192, 0, 2, 7]), bytes([10, 0, 0, 1])
DEFAULT = route("0.0.0.0/0", metric=600, gateway=ROUTER)


def test_the_stored_guards_open_and_one_can_be_forgotten(tmp_path):
    with closing(State(shutil.copytree(STORED, tmp_path / "state"))) as state:
        assert guard_file.forget(state, {parse_prefix("::/0")})
        prefixes, callers = guard_file.read(state)
        assert list(map(str, prefixes)) == ["192.168.7.0/24", "fd00:53::53/128"]
        assert list(map(str, callers)) == ["2001:db8::7/128"]
        state.write(guard_file.NAME, {"prefixes": [7], "callers": []})
        with pytest.raises(GenroutdError, match=r"guards\.json: damaged"):
            guard_file.read(state)


@pytest.mark.parametrize(
    ("guard", "metric", "routes", "needed"),
    [
        ("0.0.0.0/0", 50, [DEFAULT, route("0.0.0.0/0", metric=700)], True),
        ("192.0.2.0/24", 2048, [DEFAULT], True),
        ("0.0.0.0/0", 2048, [DEFAULT], False),
        ("0.0.0.0/0", 50, [DEFAULT, route("192.0.2.0/24")], False),
        ("192.0.2.0/24", 50, [DEFAULT, route("192.0.0.0/16", kind=BLACKHOLE)], False),
        ("10.0.0.0/8", 50, [DEFAULT], False),
    ],
)
def test_a_peer_gets_the_hosts_own_route_if_a_guard_would_cut_it_off(guard, metric, routes, needed):
    guarded, place = PrefixSet([parse_prefix(guard)]), Place(MAIN_TABLE, metric)
    found = bypasses([PEER], guarded, place, HostWays(routes))
    assert [(one.prefix.address, one.gateway) for one in found] == [(PEER, ROUTER)] * needed
