import dataclasses
import itertools

import pytest

from genroutd.sim.links import LinkSpec
from genroutd.sim.members import SimulatedAuthority
from genroutd.wire import CONTROL_PORT, auth
from genroutd.wire.control import BYE, Open, encode_exchange, encode_open
from genroutd.wire.peering import Endpoint, Knock, Token, decode_peering, encode_peering
from tests.core.members.mesh import Tap, neighbours, private, refusals, reissue, router
from tests.core.peers.internet import KEY, Internet
from tests.sim.networks import all_pairs


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
@pytest.mark.parametrize("seed", range(3))
def test_members_link_over_links_that_lose_repeat_and_reorder(scheme, seed):
    link = LinkSpec(loss=0.2, duplication=0.2, jitter_s=0.02)
    network = private("ring:5", seed=seed, link=link, scheme=scheme)
    assert neighbours(network, "0") == ["1", "4"]
    for a, b in all_pairs(network):
        if b in network.node(a).links:
            network.shape(a, b, loss=0)
    assert all(journey.delivered for journey in network.deliver(all_pairs(network)))


def no_member(network, node):
    node.membership = None


def of_another_authority(network, node):
    node.membership = SimulatedAuthority(99).admit(node)


def with_a_copied_certificate(network, node):
    victim = network.node("0")
    node.node_id = victim.node_id
    node.membership = dataclasses.replace(victim.membership, secret=node.membership.secret)


def at_anothers_address(network, node):
    node.node_id = network.node("0").node_id


@pytest.mark.parametrize(
    ("turn", "reason"),
    [
        (no_member, "it is no member"),
        (of_another_authority, "not from this mesh's authority"),
        (with_a_copied_certificate, "for another key"),
        (at_anothers_address, "for another address"),
    ],
)
def test_the_shared_key_alone_gets_nobody_in(turn, reason):
    network = private("line:3")
    turn(network, network.node("2"))
    network.restart("2")
    network.run_for(20)
    assert (neighbours(network, "1"), neighbours(network, "2")) == (["0"], [])
    assert reason in refusals(network, "1")[0]
    if turn is no_member:
        assert "we have no member_file" in refusals(network, "2")[0]


def test_the_shared_key_does_not_speak_on_a_members_link():
    network = private("line:2")
    (link,), sender = router(network, "1").links.ready, network.node("0")
    goodbye = encode_exchange((link.cookie, 10**6, BYE, 0, 0, 0, 0, 0, 0), ())
    with network.acting("1") as (victim, now):
        forged = auth.sign(goodbye, network.keys[0], sender.link_address)
        victim.receive_control("0", sender.link_address, forged, now)
    assert link.ready
    assert victim.counters["dropped_stale"] == 1


def test_a_recorded_handshake_disturbs_no_link():
    network = private("line:2", converge=False)
    tap = Tap(network)
    network.converge()
    recorded = [output.datagram for name, output in tap.control if name == "0"]
    network.restart("0")
    network.converge()
    (link,) = router(network, "1").links.ready
    with network.acting("1") as (victim, now):
        for datagram in recorded:
            victim.receive_control("0", network.node("0").link_address, datagram, now)
    network.run_for(5)
    assert victim.links.ready == [link]


def test_a_noisy_link_leaves_the_others_their_handshakes():
    network = private("line:3")
    network.cut("1", "2")
    network.run_for(1)
    numbers = itertools.count(1)

    def flood(count):
        with network.acting("1") as (victim, now):
            for number in itertools.islice(numbers, count):
                address, first = f"fe80::9:{number:x}", b"\1" + bytes(200)
                opening = encode_open(Open(number, 1, number, 0, "", {}, 0, first))
                victim.receive_control(
                    "0", address, auth.sign(opening, network.keys[0], address), now
                )
        return True

    flood(3000)
    network.every(0.001, lambda: flood(2))
    network.heal("1", "2")
    network.run_for(0.1)
    assert router(network, "1").counters["dropped_handshake_rate"] > 1000
    assert neighbours(network, "2") == ["1"]


def test_a_certificate_ends_only_by_a_clock_that_is_past_it():
    network = private("line:3")
    reissue(network, "2", expires=2_000_000_000)
    network.converge()
    for date, expected in (0, ["0", "2"]), (1_999_999_999, ["0", "2"]), (2_000_000_001, ["0"]):
        with network.acting("1") as (one, now):
            one.set_date(date, now)
        network.run_for(5)
        assert neighbours(network, "1") == expected
    assert refusals(network, "1") == ["'2' has expired"]


def test_a_date_that_ends_no_certificate_disturbs_nothing(monkeypatch):
    network = private("line:3")
    reissue(network, "2", expires=2_000_000_000)
    network.converge()
    with network.acting("1") as (one, now):
        lapses = []
        monkeypatch.setattr(one.wiring, "members_changed", lambda: lapses.append(one.roster.date))
        for date in 1_999_999_999, 2_000_000_001, 2_000_000_031:
            one.set_date(date, now)
    assert lapses == [2_000_000_001]


def test_a_knock_that_no_member_signed_moves_no_site():
    internet, members = Internet(), SimulatedAuthority(0)
    hub = internet.add("hub", "192.0.2.1", members=members)
    site = internet.add("site", "198.51.100.1", members=members)
    hub.router.tunnels.accept(True, internet.now)
    internet.dial(site, "192.0.2.1")
    internet.run(3)
    assert hub.neighbours == ["site"]

    thief, node = Endpoint("203.0.113.9", CONTROL_PORT), site.router.node
    true_knock = next(m for *_, d in internet.log if type(m := peering(d)) is Knock)
    internet.send(thief, hub.addresses[0], internet.log[0][2])
    internet.run(0.1)
    token = next(peering(d) for _, target, d in internet.log if target == thief).token
    for proof in b"", true_knock.proof:
        knock = encode_peering(Knock(node.id, node.boot, token, proof))
        internet.send(thief, hub.addresses[0], auth.sign(knock, KEY, ""))
    internet.run(1)
    assert [t.remote for t in hub.router.tunnels.by_interface.values()] == site.addresses
    assert hub.router.counters["dropped_forged"] == hub.router.counters["dropped_not_member"] == 1

    site.addresses = [Endpoint("198.51.100.2", 999)]
    internet.run(25)
    assert [t.remote for t in hub.router.tunnels.by_interface.values()] == site.addresses


@pytest.mark.parametrize("idle", [True, False], ids=["idle", "just checked"])
def test_a_relayed_knock_moves_no_site(idle):
    internet, members = Internet(), SimulatedAuthority(0)
    hub = internet.add("hub", "192.0.2.1", members=members)
    site = internet.add("site", "198.51.100.1", members=members)
    hub.router.tunnels.accept(True, internet.now)
    internet.dial(site, "192.0.2.1")
    internet.run(20)
    thief, hello = Endpoint("203.0.113.9", CONTROL_PORT), internet.log[0][2]

    def last(kind):
        return next(d for *_, d in reversed(internet.log) if type(peering(d)) is kind)

    for _ in range(10):  # It fetches a token, has the site sign that, and passes the knock on.
        internet.send(thief, hub.addresses[0], hello)
        internet.run(0.1)
        internet.send(hub.addresses[0], site.addresses[0], last(Token))
        internet.run(0.1)
        if not idle:
            hub.router.check_links(internet.now)
        assert peering(last(Knock)).token == peering(last(Token)).token
        internet.send(thief, hub.addresses[0], last(Knock))
        internet.run(0.3)
        assert [t.remote for t in hub.router.tunnels.by_interface.values()] == site.addresses
    assert hub.router.counters["links_suspected"] == hub.router.counters["peers_moved"] == 0


def peering(datagram):
    return decode_peering(auth.body_of(datagram))
