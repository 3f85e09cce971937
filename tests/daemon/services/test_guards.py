import shutil
from contextlib import closing
from pathlib import Path

import pytest

from genroutd.core.base.prefixes import parse_prefix
from genroutd.daemon.linux.netlink import MAIN_TABLE, Place
from genroutd.daemon.linux.routes import BLACKHOLE
from genroutd.daemon.services.host import guard_file
from genroutd.daemon.services.host.outside import HostWays
from genroutd.daemon.state import State
from genroutd.errors import GenroutdError
from tests.daemon.services.routes import route

STORED = Path(__file__).parents[2] / "stored" / "1" / "state"
ROUTER = bytes([10, 0, 0, 1])
DEFAULT = route("0.0.0.0/0", metric=600, gateway=ROUTER)


def test_the_stored_guards_open_and_one_can_be_forgotten(tmp_path):
    with closing(State(shutil.copytree(STORED, tmp_path / "state"))) as state:
        assert guard_file.forget(state, {parse_prefix("::/0")})
        assert list(map(str, guard_file.read(state))) == ["192.168.7.0/24", "fd00:53::53/128"]
        state.write(guard_file.NAME, {"prefixes": [7]})
        with pytest.raises(GenroutdError, match=r"guards\.json: damaged"):
            guard_file.read(state)


@pytest.mark.parametrize(
    ("taken", "metric", "routes", "copied"),
    [
        ("0.0.0.0/0", 50, [DEFAULT, route("0.0.0.0/0", metric=700)], {"0.0.0.0/0": ROUTER}),
        ("192.0.2.0/24", 2048, [DEFAULT], {"192.0.2.0/24": ROUTER}),
        ("0.0.0.0/0", 2048, [DEFAULT], {}),
        (
            "0.0.0.0/0",
            50,
            [DEFAULT, route("192.0.2.0/24", gateway=b"")],
            {"0.0.0.0/0": ROUTER, "192.0.2.0/24": b""},
        ),
        (
            "192.0.2.0/24",
            50,
            [DEFAULT, route("192.0.0.0/16", kind=BLACKHOLE)],
            {"192.0.2.0/24": b""},
        ),
    ],
)
def test_links_keep_the_hosts_own_way_to_what_the_mesh_takes(taken, metric, routes, copied):
    found = HostWays(routes).copies([parse_prefix(taken)], Place(MAIN_TABLE, metric), table=7)
    assert {str(one.prefix): one.gateway for one in found} == copied
