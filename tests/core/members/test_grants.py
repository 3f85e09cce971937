from dataclasses import replace
from ipaddress import IPv6Address

import pytest

from genroutd.core.base.prefixes import parse_prefix
from genroutd.core.members.certificate import Certificate
from genroutd.core.services import multicast
from genroutd.core.services.names.claims import ipv4_pattern, name_pattern
from genroutd.wire.items import Message
from tests.core.members.mesh import Tap, private, reissue, router, send, udp

LAN, GROUP = "2001:db8:1::/48", IPv6Address("ff05::1234")
OF_NODES = [parse_prefix("fd00::/64"), parse_prefix("10.44.0.0/16")]


def granted(*texts):
    return Certificate(b"", b"", 7, "n", "10.44.0.7/16", tuple(map(parse_prefix, texts)))


@pytest.mark.parametrize(
    ("grant", "prefix", "announces", "sends"),
    [
        ("10.1.0.0/16", "10.1.2.0/24", True, True),
        ("10.1.0.0/16", "10.0.0.0/8", False, False),
        ("10.0.0.0/8", "10.44.0.9", False, False),
        ("10.44.9.0/24", "10.44.9.1", True, True),
        ("0.0.0.0/0", "0.0.0.0/0", True, False),
        ("0.0.0.0/0", "169.254.1.1", False, False),
        ("::/0", "fe80::1", False, False),
        ("0.0.0.0/0", "8.8.8.0/24", False, True),
        ("0.0.0.0/0", "10.44.0.9", False, False),
        ("::/0", "fd00::9", False, False),
        ("fd00::/8", "fd00::9", False, False),
        ("fd00::9", "fd00::9", True, True),
        ("10.1.0.0/16", "fd00::7", False, True),
        ("10.1.0.0/16", "10.44.0.7", False, True),
    ],
)
def test_what_a_grant_allows(grant, prefix, announces, sends):
    member, prefix = granted(grant), parse_prefix(prefix)
    assert member.may_announce(prefix, OF_NODES) == announces
    assert member.may_send_from(prefix.address, OF_NODES) == sends


def pretend(network, name, **changes):
    """Have a node act as if its certificate said more than it does."""
    roster = router(network, name).roster
    roster.own = roster.own._replace(**changes)


def test_a_member_sends_only_from_what_it_was_given():
    network = private("line:3", {"0": {"announce": [LAN]}})
    tap, (own, other, target) = Tap(network), (node.ip for node in network.nodes.values())
    for source in own, "2001:db8:1::5", other, "2001:db8:2::5":
        send(network, "0", udp(source, target, str(source).encode()))
    assert [packet[40:].decode() for _, packet in tap.got] == [str(own), "2001:db8:1::5"]
    assert router(network, "2").counters["dropped_not_granted"] == 2


def taken(network, name):
    states = router(network, name).prefixes.routes.describe()
    return {str(prefix): state for prefix, state in states.items()}


def test_a_prefix_is_taken_only_from_a_member_that_was_given_it():
    network = private("line:4", {"3": {"announce": [LAN]}})
    tap, thefts = Tap(network), [LAN, "2001:db8:1:2::/64", "2001:db8:9::/48"]
    network.configure("1", announce=thefts)
    assert len(router(network, "1").prefixes.routes.ungranted) == 3
    pretend(network, "1", prefixes=(parse_prefix("2001:db8::/32"),))
    network.configure("1", announce=thefts)
    network.run_for(10)
    assert taken(network, "0") == dict(zip(thefts, ["taken", "unproven", "unproven"], strict=True))
    send(network, "0", udp(network.node("0").ip, "2001:db8:1:2::9", b"mine"), wait=3)
    assert (tap.at("1", b"mine"), tap.at("3", b"mine")) == (0, 1)
    network.configure("3", announce=[])
    network.run_for(15)
    assert taken(network, "0")[LAN] == "unproven"


def test_a_renewed_certificate_is_noticed():
    network = private("line:3")
    network.deliver([("0", "2")])
    network.run_for(3)
    network.node("2").settings = network.settings.updated({"anycast": ["2001:db8:a::1"]})
    reissue(network, "2", anycast=(parse_prefix("2001:db8:a::1"),))
    network.run_for(3)
    assert taken(network, "0") == {"2001:db8:a::1/128": "taken"}


def test_a_name_and_an_ipv4_address_are_only_their_owners():
    addresses = {name: {"ipv4": f"10.44.0.{int(name) + 1}/16"} for name in "0123"}
    network = private("line:4", addresses)
    tap, owner = Tap(network), network.node("3")
    wanted = name_pattern("3"), ipv4_pattern(bytes([10, 44, 0, 4])), name_pattern("nobody")
    with network.acting("1") as (thief, _):
        thief.directory.hold("theft", frozenset(wanted))
        thief.node.name = "3"
    network.configure("1", ipv4="10.44.0.4/16")
    network.run_for(3)
    with network.acting("0") as (asker, now):
        found = [asker.names.find(pattern, now) for pattern in wanted]
    network.run_for(6)
    assert [one.holders for one in found] == [{owner.node_id: "3"}] * 2 + [{}]
    send(network, "0", udp("10.44.0.1", "10.44.0.4", b"mine"))
    assert (tap.at("1", b"mine"), tap.at("3", b"mine")) == (0, 1)
    assert not any(claim.rivals for claim in owner.router.names.claims.by_pattern.values())


def test_multicast_is_unreadable_on_links_and_only_from_its_signer():
    network = private("line:4")
    tap = Tap(network)
    for name in "23":
        with network.acting(name) as (listener, now):
            listener.multicast.listen([GROUP], now)
    network.converge()
    send(network, "0", udp(network.node("0").ip, GROUP, b"to the whole group"))
    assert [name for name, _ in tap.got] == ["2", "3"]
    assert not any(b"whole group" in output.datagram for _, output in tap.data)
    network.run_for(3)
    send(network, "1", udp(network.node("0").ip, GROUP, b"from its own identity"))
    router(network, "1").node.id = network.node("0").node_id
    send(network, "1", udp(network.node("0").ip, GROUP, b"from the other's"), wait=0)
    router(network, "1").node.id = network.node("1").node_id
    network.run_for(3)
    assert len(tap.got) == 2
    assert router(network, "3").counters["dropped_not_granted"] == 2


@pytest.mark.parametrize("restarted", [None, "0", "2"])
def test_a_member_can_neither_repeat_nor_forestall_anothers_multicast(monkeypatch, restarted):
    monkeypatch.setattr(multicast, "REMEMBERED_PACKETS", 2)
    network = private("line:3")
    tap, forwarder, seen = Tap(network), router(network, "1").multicast, []
    spread = forwarder._spread
    forwarder._spread = lambda *passing: (seen.append(passing[:2]), spread(*passing))

    def listen():
        with network.acting("2") as (listener, now):
            listener.multicast.listen([GROUP], now)
        network.converge()

    def announce(text):
        send(network, "0", udp(network.node("0").ip, GROUP, text), wait=2)

    listen()
    for text in b"once", *[b"filler"] * 16:
        announce(text)
    if restarted:
        network.restart(restarted)
        listen()
    announce(b"filler")
    (packet, signature), (last, _) = seen[0], seen[-1]
    forged = replace(last, sequence=(last.sequence + 1) % 2**32)
    for repeated in packet, forged:
        with network.acting("1"):
            spread(repeated, signature, None)
        network.run_for(2)
    announce(b"next")
    assert (tap.at("2", b"once"), tap.at("2", b"filler"), tap.at("2", b"next")) == (1, 17, 1)


def test_no_member_answers_a_check_for_another():
    network = private("line:4", {name: {"announce": [LAN]} for name in "13"})
    network.run_for(1)
    send(network, "0", udp(network.node("0").ip, "2001:db8:1::5", b""))
    with network.acting("0") as (victim, _):
        denial = Message.HELD, parse_prefix(LAN).pattern, False
        for forged in denial, (*denial, 1234):
            victim.wiring.messages[Message.HELD](network.node("1").node_id, forged)
    assert victim.counters["holders_lost"] == 0
