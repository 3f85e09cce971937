from ipaddress import IPv6Address

import pytest

from genroutd.core.neighbours import handshake, renewal
from genroutd.sim.links import LinkSpec
from genroutd.wire import ForgedError
from tests.core.members.mesh import Tap, neighbours, private, router, send, udp

GROUP = IPv6Address("ff05::1234")


@pytest.fixture
def quickly(monkeypatch):
    monkeypatch.setattr(renewal, "RENEWED_AFTER", 6.0)
    monkeypatch.setattr(renewal, "OVERLAP", 3.0)


def test_an_idle_link_takes_new_keys_each_hour_and_forgets_the_old():
    network = private("line:2")
    (ours,), (theirs,) = (router(network, name).links.ready for name in "01")
    old = ours.cipher
    network.run_for(2 * renewal.RENEWED_AFTER + 2 * renewal.OVERLAP)
    assert network.router_counters()["link_keys_renewed"] == 2 * 2
    assert router(network, "1").links.unseal(theirs, ours.cipher.seal(b"new", b""), b"") == b"new"
    with pytest.raises(ForgedError):
        router(network, "1").links.unseal(theirs, old.seal(b"old", b""), b"")


@pytest.mark.parametrize(
    "link",
    [
        LinkSpec(delay_s=0.01, jitter_s=0.02, duplication=0.1),
        LinkSpec(delay_s=0.1, rate_bps=256e3),
    ],
    ids=["reordering", "slow"],
)
def test_renewals_lose_no_packet_and_readdress_nobody(quickly, link):
    network = private("line:3", link=link)
    for name in "02":
        with network.acting(name) as (listener, now):
            listener.multicast.listen([GROUP], now)
    network.run_for(10)
    tap, before = Tap(network), network.router_counters()
    for _ in range(300):  # Multicast is the data that goes under the links' own keys.
        for name in "02":
            send(network, name, udp(network.node(name).ip, GROUP, b"news"), wait=0.03)
    network.run_for(2)
    counted = network.router_counters() - before
    assert counted["link_keys_renewed"] >= 3 * 4
    assert tap.at("0", b"news") == tap.at("2", b"news") == 300
    assert counted["readdressed"] == counted["links_lost"] == counted["dropped_forged"] == 0


def test_renewals_cross_a_lossy_link(quickly):
    network = private("line:2", link=LinkSpec(loss=0.3))
    network.run_for(40)
    assert network.router_counters()["link_keys_renewed"] >= 10
    assert network.router_counters()["links_lost"] == 0


def test_a_neighbour_that_does_not_renew_keys_keeps_its_link(quickly, monkeypatch):
    monkeypatch.setattr(handshake, "RENEWS_KEYS", 0)
    network = private("line:2")
    network.run_for(30)
    assert network.router_counters()["link_keys_renewed"] == 0
    assert neighbours(network, "0") == ["1"]
