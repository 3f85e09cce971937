"""Members that talk through a hub link directly, where their NATs allow."""

import pytest

from genroutd.core.services.direct.attempt import BOTH_CHANGE, NO_ANSWER, NO_WAY
from genroutd.core.services.direct.service import IDLE_FOR
from genroutd.sim.members import SimulatedAuthority
from genroutd.sim.traffic import udp_packet
from genroutd.wire.introductions import Introduced, Offer, encode_introduce
from genroutd.wire.peering import Endpoint
from tests.core.peers.internet import Internet

HUB, STRANGER = "192.0.2.1", "203.0.113.9"


def sites(*changing, seed=0, loss=0.0):
    internet, members = Internet(seed, loss), SimulatedAuthority(0)
    hub = internet.add("hub", HUB, members=members)
    hub.router.tunnels.accept(True, internet.now)
    hub.router.direct.set_addresses((), internet.now)
    for number, changes in enumerate(changing):
        site = internet.add(f"{number}", f"198.51.{number}.2", nat_timeout=30, members=members)
        site.changes_ports = changes
        site.router.direct.set_addresses((f"192.168.{number}.2",), internet.now)
        internet.dial(site, HUB)
    internet.run(15 if loss else 5)
    return internet, *internet.hosts


def talk(internet, source, target, seconds, gap=0.1):
    """Return how many packets were lost."""
    before, count = len(target.delivered), round(seconds / gap)
    for _ in range(count):
        packet = udp_packet(source.router.ip, target.router.ip, b"hello", 5000)
        source.router.send_packet(packet, internet.now)
        internet.run(gap)
    internet.run(0.4)
    return count - (len(target.delivered) - before)


def way(host):
    (row,) = host.router.direct.describe()
    return row


def count(internet, counter):
    return sum(host.router.counters[counter] for host in internet.hosts)


@pytest.mark.parametrize("seed", range(3))
def test_traffic_moves_off_the_hub_within_3_s_loses_nothing_and_readdresses_nobody(seed):
    internet, hub, a, b, _ = sites(False, False, False, seed=seed)
    readdressed = count(internet, "readdressed")
    assert talk(internet, a, b, 2.5) == 0
    relayed = hub.router.counters["packets_forwarded"]
    assert talk(internet, a, b, 3) == talk(internet, b, a, 3) == 0
    assert hub.router.counters["packets_forwarded"] == relayed > 0
    assert (way(a)["way"], way(a)["endpoint"]) == ("direct", "198.51.1.2:7466")
    internet.run(IDLE_FOR + 25)
    assert a.neighbours == b.neighbours == ["hub"]
    assert len(a.router.tunnels.by_interface) == len(b.router.tunnels.by_interface) == 1
    assert count(internet, "readdressed") == readdressed
    assert count(internet, "alarms_raised") == count(internet, "links_lost") == 0
    assert talk(internet, a, b, 3) == 0
    assert way(a)["way"] == "direct"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("changing", [(True, False), (False, True)])
def test_one_nat_that_changes_ports_is_passed_by_gentle_guessing(changing, seed):
    internet, _, a, b = sites(*changing, seed=seed)
    for _ in range(20):
        before = count(internet, "punches_sent")
        assert talk(internet, a, b, 0.6) == 0
        assert count(internet, "punches_sent") - before < 260
    assert way(a)["way"] == way(b)["way"] == "direct"
    assert max(len(host.router.tunnels.sockets_in_use()) for host in (a, b)) == 2


def test_two_such_nats_stay_on_the_hub_and_retries_grow_rare():
    internet, _, a, b = sites(True, True)
    assert talk(internet, a, b, 600, gap=1) == 0
    assert (way(a)["way"], way(a)["reason"]) == ("hub", BOTH_CHANGE)
    assert a.router.counters["direct_links_failed"] == 5
    assert count(internet, "punches_sent") < 150


@pytest.mark.parametrize("seed", range(3))
def test_a_direct_link_is_found_across_a_lossy_internet(seed):
    internet, _, a, b = sites(False, False, seed=seed, loss=0.1)
    talk(internet, a, b, 20)
    assert way(a)["way"] == "direct"


def test_a_direct_link_outlives_the_hub_and_yields_the_trees_when_that_returns():
    internet, hub, a, b = sites(False, False)
    talk(internet, a, b, 2)
    internet.hosts.remove(hub)
    assert talk(internet, a, b, 400, gap=0.5) == 0
    internet.run(2 * IDLE_FOR)
    assert talk(internet, b, a, 1) == 0
    internet.hosts.append(hub)
    internet.run(3 * IDLE_FOR)
    assert a.neighbours == ["hub"]


def test_a_direct_link_that_fails_loses_nothing(monkeypatch):
    internet, _, a, b = sites(False, False)
    talk(internet, a, b, 2)
    send = internet.send
    by_hub = lambda source, to, data: HUB in (source.ip, to.ip) and send(source, to, data)  # noqa: E731
    monkeypatch.setattr(internet, "send", by_hub)
    assert talk(internet, a, b, 1) == 0
    assert way(a)["way"] == "hub"
    assert talk(internet, a, b, 40) == 0
    assert way(a)["reason"] == NO_WAY


def test_a_hub_that_refuses_transit_introduces_nobody_and_a_member_may_decline():
    internet, hub, a, b = sites(False, False)
    for host, change in (b, {"direct_links": False}), (hub, {"transit": False}):
        router = host.router
        router.reconfigure(router.node.settings.updated(change), router.links.discovery.keys, 0)
        talk(internet, a, b, 7)
        assert a.neighbours == ["hub"]
    assert way(a)["reason"] == NO_ANSWER
    assert count(internet, "punches_sent") == 0


def test_no_member_can_make_others_flood_a_stranger():
    internet, _, bad, *others = sites(True, False, False, False)
    (link,) = bad.router.links.ready
    for second in range(60):
        for other in others * 5:
            offer = Offer(bytes(7) + bytes([second]), 53, [STRANGER] * 6, is_reply=bool(second % 2))
            link.send(encode_introduce(other.router.node.id, offer))
            ends = Endpoint(STRANGER, 1), Endpoint("198.51.1.2", 7466)
            link.send(Introduced(other.router.node.id, offer, *ends).encode())
        internet.run(1)
    assert 0 < sum(target.ip == STRANGER for _, target, _ in internet.log) < 60
