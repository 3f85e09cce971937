"""What the host is given: only packets for what its node announces, from sources that are true."""

import pytest

from genroutd.core.base.prefixes import Prefix, PrefixSet, parse_prefix
from genroutd.core.services.gateways.announcements import PAGE_SIZE, PAGES
from genroutd.wire.packet import PIECE, SEALED_SEGMENT, SEGMENT
from tests.core.members.mesh import Tap, private, reissue, router, send, udp
from tests.core.members.test_grants import pretend, taken
from tests.core.services.packets import mesh_of

LAN, HOST = "2001:db8:1::/48", "2001:db8:1::5"
ICMP, ICMPV6, OPTIONS, FRAGMENT = 1, 58, 60, 44


def arrives(network, source, target, packet):
    """Have one node send another a packet, whatever its addresses are."""
    tap = Tap(network)
    with network.acting(source) as (sender, _):
        sender.wiring.endpoint.send_to(network.node(target).node_id, packet)
    network.run_for(0.5)
    return (target, packet) in tap.got


@pytest.mark.parametrize("build", [private, mesh_of], ids=["private", "open"])
def test_a_node_takes_only_what_is_for_it_or_for_what_it_announces(build):
    gateway = {"announce": [LAN, "0.0.0.0/0"], "anycast": ["2001:db8:a::1"]}
    network = build(
        "line:3", {"0": {"ipv4": "10.44.0.1/16"}, "1": {"ipv4": "10.44.0.2/16"}, "2": gateway}
    )
    a, b, c = (str(node.ip) for node in network.nodes.values())

    def takes(name, *destinations):
        packets = (udp(a if ":" in to else "10.44.0.1", to, b"") for to in destinations)
        return [arrives(network, "0", name, packet) for packet in packets]

    assert all(takes("2", c, HOST, "2001:db8:a::1", "198.51.100.1") + takes("1", b, "10.44.0.2"))
    assert not any(takes("2", b, "2001:db8:2::5", "ff02::1", "169.254.169.254", "224.0.0.1"))
    assert not any(takes("1", c, HOST, "10.44.0.3"))
    with network.acting("2") as (one, now):
        one.prefixes.announce(frozenset(), now)
    assert takes("2", HOST, c) == [False, True]
    assert router(network, "2").counters["dropped_not_announced"] == 6

    piece, sender = PIECE.pack(0, 40, 1000) + udp(a, HOST, bytes(30), 6), router(network, "0")
    with network.acting("0"):
        node_id, kind = network.node("2").node_id, SEGMENT
        if sender.sessions:
            kind = SEALED_SEGMENT
            piece = sender.sessions.current(node_id).seal(kind, piece, 0)
        sender.wiring.outbox.send(node_id, kind, piece)
    network.run_for(0.5)
    assert router(network, "2").counters["dropped_not_announced"] == 7


@pytest.mark.parametrize("wide", ["::/0", "2001:db8::/32"])
def test_a_wide_grant_gives_no_right_to_the_addresses_of_another_site(wide):
    own = {"0": [wide], "1": [LAN], "2": ["2001:db8:2::/48"]}
    network = private("line:3", {name: {"announce": held} for name, held in own.items()})
    network.run_for(1)

    def believed(source):
        return arrives(network, "0", "2", udp(source, network.node("2").ip, b""))

    assert believed("2001:db8:9::1")
    assert not any(map(believed, [HOST, "2001:db8:2::5", "fe80::1", "::1", "::", "ff02::1"]))
    guard = router(network, "2").prefixes.gateways.guard
    guard(PrefixSet([parse_prefix(LAN)]))
    network.configure("1", announce=[])
    network.run_for(3)
    assert not believed(HOST)
    guard(PrefixSet())
    assert believed(HOST)
    network.configure("1", announce=[LAN])
    network.run_for(1)
    assert not believed(HOST)


def test_a_second_gateway_to_a_site_is_believed_though_its_grant_is_wider():
    network = private("line:3", {"0": {"announce": ["2001:db8::/32"]}, "1": {"announce": [LAN]}})
    network.configure("0", announce=[LAN])
    network.run_for(1)
    assert arrives(network, "0", "2", udp(HOST, network.node("2").ip, b""))


def test_an_icmp_error_is_believed_only_from_the_far_side_of_its_flow():
    own = {"0": {"announce": [LAN, "10.1.0.0/16"]}, "1": {"announce": ["2001:db8:2::/48"]}}
    network = private("line:3", own | {"2": {"ipv4": "10.44.0.3/16"}})
    network.run_for(1)
    gateway, other, target = (node.ip for node in network.nodes.values())

    def believed(source, about, before=b"", protocol=ICMPV6, keep=None):
        too_big = (before + b"\2" + bytes(7) + udp(target, about, b""))[:keep]
        return arrives(network, "0", "2", udp(source, target, too_big, protocol))

    for source in gateway, HOST, "2001:db8:f::1":
        assert believed(source, HOST)
        assert not believed(source, other)
    assert not any(believed(source, HOST) for source in (other, "2001:db8:2::1", "fe80::1"))
    for protocol in OPTIONS, FRAGMENT:
        extension = bytes([ICMPV6]) + bytes(7)
        assert believed(gateway, HOST, extension, protocol)
        assert not believed(gateway, other, extension, protocol)
        assert not believed(gateway, other, extension, protocol, keep=16)
    for about, expected in ("10.1.0.5", True), ("10.2.0.5", False):
        too_big = b"\3\4" + bytes(6) + udp("10.44.0.3", about, b"")
        assert arrives(network, "0", "2", udp("192.0.2.1", "10.44.0.3", too_big, ICMP)) == expected


def crowd(within, count):
    """Return prefixes on the page of LAN that are all shorter than it."""
    base, page = parse_prefix(within).address[:3], parse_prefix(LAN).pattern % PAGES
    prefixes = (Prefix((base + n.to_bytes(2)).ljust(16, b"\0"), 40) for n in range(1 << 16))
    on_page = (str(prefix) for prefix in prefixes if prefix.pattern % PAGES == page)
    return [next(on_page) for _ in range(count)]


@pytest.mark.parametrize("granted", [False, True])
@pytest.mark.parametrize("crowder", ["1", "4", "6"])
def test_no_member_crowds_out_the_prefix_of_another(crowder, granted):
    own = {"8": {"announce": [LAN]}, "2": {"announce": ["::/0"]}}
    network = private("grid:3x3", own, accept_default=True)
    wide = (parse_prefix("3fff::/20"),)
    reissue(network, crowder, prefixes=wide) if granted else pretend(
        network, crowder, prefixes=wide
    )
    network.configure("8", announce=[])
    network.configure(crowder, announce=crowd("3fff::/20", PAGE_SIZE))
    network.run_for(5)
    network.configure("8", announce=[LAN])
    network.run_for(2)
    assert {taken(network, name).get(LAN) for name in "01234567"} == {"taken"}
    tap = Tap(network)
    send(network, "0", udp(network.node("0").ip, HOST, b"for the site"))
    assert (tap.at("8", b"for the site"), tap.at("2", b"for the site")) == (1, 0)


def test_the_packets_of_a_silent_site_do_not_go_to_a_default_gateway():
    own = {"0": {"announce": ["::/0"]}, "3": {"announce": [LAN]}}
    network = private("line:4", own, accept_default=True)
    network.run_for(1)
    router(network, "3").directory._answer = lambda *_: None
    tap = Tap(network)
    send(network, "1", udp(network.node("1").ip, HOST, b"for the site"), wait=3)
    assert tap.at("0", b"for the site") == 0
    assert router(network, "1").counters["dropped_no_gateway"] == 1
