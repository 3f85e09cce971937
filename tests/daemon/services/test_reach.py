import pytest

from genroutd.core.base.prefixes import parse_prefix
from genroutd.daemon.linux.routes import LOOPBACK_INDEX
from genroutd.daemon.services.host.reach import Reach, is_served_here, reach_of
from tests.daemon.services.routes import address, route

UNREACHABLE = 7
DEFAULT = route("0.0.0.0/0")


@pytest.mark.parametrize(
    ("prefix", "routes", "expected"),
    [
        ("10.1.0.0/24", [route("10.1.0.0/24"), address("10.1.0.1"), DEFAULT], Reach.DIRECT),
        ("10.1.0.0/24", [address("10.1.0.1"), DEFAULT], Reach.ADDRESS),
        ("10.1.0.0/24", [DEFAULT], Reach.INDIRECT),
        ("10.1.0.0/24", [route("10.1.0.9")], Reach.INDIRECT),
        ("10.1.0.0/24", [route("10.1.0.0/24", kind=UNREACHABLE)], Reach.NONE),
        ("10.1.0.0/24", [route("10.2.0.0/24")], Reach.NONE),
        ("10.0.0.0/8", [route("10.1.0.0/24")], Reach.DIRECT),
        ("10.0.0.1", [address("10.0.0.1", LOOPBACK_INDEX)], Reach.DIRECT),
        ("0.0.0.0/0", [DEFAULT], Reach.DIRECT),
        ("0.0.0.0/0", [route("0.0.0.0/1"), route("128.0.0.0/1")], Reach.DIRECT),
        ("0.0.0.0/0", [route("10.1.0.0/24"), address("10.1.0.1")], Reach.NONE),
        ("::/0", [route("2000::/3")], Reach.DIRECT),
        ("::/0", [route("fe80::/64"), DEFAULT], Reach.NONE),
    ],
)
def test_the_ways_to_a_prefix_are_ranked(prefix, routes, expected):
    assert reach_of(parse_prefix(prefix), routes, forwards=True) == expected


def test_a_prefix_of_the_hosts_own_addresses_needs_no_forwarding():
    prefix = parse_prefix("10.1.0.0/24")
    assert is_served_here(prefix, [address("10.1.0.1", LOOPBACK_INDEX)])
    assert not is_served_here(prefix, [address("10.1.0.1"), route("10.1.0.0/24")])
    assert not is_served_here(prefix, [DEFAULT])
