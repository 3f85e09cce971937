import random

import pytest

from genroutd.core.peers.tunnels import NOT_LISTED
from genroutd.wire.peering import Endpoint
from tests.core.peers.internet import Internet

HUB, SITE, ELSEWHERE = "192.0.2.1", "198.51.100.1", Endpoint("203.0.113.9", 4000)


def hub_and_site(**options):
    net = Internet(**options)
    hub, site = net.add("hub", HUB), net.add("site", SITE, port=40000, nat_timeout=30)
    hub.router.tunnels.accept(True, net.now)
    net.dial(site, HUB)
    return net, hub, site


def remotes(host):
    return [tunnel.remote for tunnel in host.router.tunnels.by_interface.values()]


def reasons(host):
    return [row["reason"] for row in host.router.status()["refused"]]


@pytest.mark.parametrize(
    ("options", "seconds"), [({}, 1), ({"loss": 0.3}, 20), ({"delay": 2.5}, 40)], ids=str
)
def test_a_site_behind_a_nat_links_with_a_hub_that_lists_nobody(options, seconds):
    net, hub, site = hub_and_site(**options)
    net.run(seconds)
    assert (hub.neighbours, site.neighbours) == (["site"], ["hub"])


def test_an_idle_site_holds_its_mapping_open_cheaply():
    net, hub, site = hub_and_site()
    net.run(30)
    net.log.clear()
    net.run(300)
    assert sum(len(datagram) + 28 for *_, datagram in net.log) / 300 < 15
    hub.router.check_links(net.now)
    net.run(0.5)
    assert not hub.router.checking_links
    assert hub.router.counters["links_suspected"] == site.router.counters["links_suspected"] == 0


@pytest.mark.parametrize("idle", [30, 33, 36, 39])
def test_an_idle_link_follows_a_site_to_its_new_address(idle):
    net, hub, site = hub_and_site()
    net.run(idle)
    site.addresses = [Endpoint("198.51.100.2", 50000)]
    net.run(11)
    assert (remotes(hub), hub.neighbours) == (site.addresses, ["site"])
    assert hub.router.counters["links_lost"] == 0


def test_a_recording_moves_nothing_and_earns_no_more_than_it_cost():
    net, hub, site = hub_and_site()
    net.run(2)
    first = site.addresses[0]
    site.addresses = [Endpoint(SITE, 50000)]
    site.router.check_links(net.now)
    net.run(2)
    recording = [datagram for _, target, datagram in net.log if target.ip == HUB]
    for source in ELSEWHERE, first:
        for datagram in recording:
            net.log.clear()
            net.send(source, hub.addresses[0], datagram)
            net.run(0.04)
            assert sum(len(d) for _, target, d in net.log if target == source) <= len(datagram)
            assert remotes(hub) == site.addresses
    assert hub.router.counters["peer_tokens_sent"] > 20
    assert (hub.neighbours, reasons(hub)) == (["site"], [])


def test_a_stranger_without_the_key_gets_nothing():
    net, hub, _ = hub_and_site()
    for ip, key in ("203.0.113.1", bytes(32)), ("203.0.113.2", None):
        net.dial(net.add("stranger", ip, key=key), HUB)
    net.run(3)
    assert {target.ip for source, target, _ in net.log if source.ip == HUB} == {SITE}
    assert (hub.neighbours, reasons(hub)) == (["site"], [])


def test_only_a_hub_takes_a_peer_that_it_does_not_list():
    net, hub, _ = hub_and_site()
    net.run(1)
    hub.router.tunnels.accept(False, net.now)
    net.run(12)
    assert (remotes(hub), reasons(hub)) == ([], [NOT_LISTED])


@pytest.mark.parametrize("key", [bytes(32), None], ids=["keyed", "open"])
def test_a_listed_site_may_send_from_any_port(key):
    net = Internet()
    hub = net.add("hub", HUB, key=key)
    site = net.add("site", SITE, port=40000, nat_timeout=30, key=key)
    net.dial(hub, SITE)
    net.dial(site, HUB)
    net.run(2)
    assert [row["interface"] for row in hub.router.neighbours()] == [f"peer:{SITE}"]


def test_two_hosts_that_each_send_from_an_unlisted_address_make_one_link():
    net = Internet()
    a, b = net.add("a", "2001:db8:a::99", "2001:db8:a::1"), net.add("b", "fd0b::99", "fd0b::1")
    net.dial(a, "fd0b::1")
    net.dial(b, "2001:db8:a::1")
    net.run(60)
    assert (a.neighbours, b.neighbours) == (["b"], ["a"])
    assert a.router.counters["links_lost"] == b.router.counters["links_lost"] == 0


def test_each_address_of_a_peer_is_tried_and_another_takes_over():
    net, hub, site = hub_and_site()
    hub.addresses.append(Endpoint("192.0.2.2", 7466))
    net.dial(site, HUB, "192.0.2.99", "192.0.2.2")
    net.run(20)
    hub.addresses.remove(*remotes(site))
    site.router.check_links(net.now)
    net.run(10)
    assert (remotes(site), site.neighbours, hub.neighbours) == (hub.addresses, ["hub"], ["site"])


def test_a_restart_at_either_end_and_a_site_that_has_gone():
    net, hub, site = hub_and_site()
    net.run(2)
    net.hosts.remove(site)
    site = net.add("site again", SITE, port=1, nat_timeout=30, node_id=site.router.node.id)
    net.dial(site, HUB)
    net.run(2)
    assert hub.neighbours == ["site again"]

    net.hosts.remove(hub)
    hub = net.add("hub again", HUB, node_id=hub.router.node.id)
    hub.router.tunnels.accept(True, net.now)
    net.run(12)
    assert site.neighbours == ["hub again"]

    net.hosts.remove(site)
    net.run(70)
    assert remotes(hub) == []


def test_two_sites_with_one_identity_are_reported_and_do_not_take_turns():
    net, hub, site = hub_and_site()
    net.run(2)
    net.dial(net.add("clone", "203.0.113.1", node_id=site.router.node.id), HUB)
    net.run(60)
    assert hub.neighbours == ["site"]
    assert "another peer has its identity" in reasons(hub)[0]


def test_damaged_datagrams_from_a_listed_address_raise_nothing():
    net, rng = Internet(), random.Random(0)
    hub, site = net.add("hub", HUB, key=None), net.add("site", SITE, port=40000, key=None)
    net.dial(hub, SITE)
    net.dial(site, HUB)
    net.run(1)
    recording = [datagram for *_, datagram in net.log if len(datagram) < 40]
    for _ in range(3000):
        damaged = bytearray(rng.choice(recording))
        damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        source = Endpoint(SITE, rng.choice([1, 7466, 40000]))
        hub.router.receive_from_peer(source, HUB, bytes(damaged[: rng.randrange(60)]), net.now)
    assert hub.router.counters["dropped_malformed"] > 500
    assert remotes(hub) == site.addresses
