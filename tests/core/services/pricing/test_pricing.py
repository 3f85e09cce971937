"""Quotes, charges and their settlement."""

import random

import pytest

from genroutd.core.services.pricing.ledger import Totals
from genroutd.core.services.pricing.pricing import price_of
from genroutd.core.services.pricing.quote import quote
from genroutd.sim.links import LinkSpec
from tests.core.services.steering import change, each_scheme, paths
from tests.sim.networks import all_pairs, network_of


def ledger(network, name):
    return network.nodes[name].router.pricing.totals


def sums(network):
    return Totals(*map(sum, zip(*(ledger(network, name) for name in network.nodes), strict=True)))


def quoted(network, source, target):
    router = network.nodes[source].router
    return quote(router.views, router.address_cache, network.nodes[target].node_id)


@each_scheme
def test_the_sender_pays_its_quote_and_each_forwarder_earns_its_part(scheme):
    network = network_of("line:5", scheme=scheme, pricing=True)
    (journey,) = network.deliver([("0", "4")])
    network.run_for(5)
    size = len(journey.packet) + len(journey.way()[-1].header)
    assert quoted(network, "0", "4") == 30
    assert quoted(network, "0", "1") == 0
    forwarder = Totals(earned=10 * size)
    expected = [Totals(paid=30 * size), forwarder, forwarder, forwarder, Totals()]
    assert [ledger(network, name) for name in "01234"] == expected


@each_scheme
@pytest.mark.parametrize("link", [LinkSpec(), LinkSpec(loss=0.05, jitter_s=0.003, duplication=0.1)])
def test_payments_equal_earnings_exactly(scheme, link):
    network = network_of("grid:3x3", scheme=scheme, pricing=True, link=link)
    for _ in range(3):
        network.deliver(all_pairs(network), timeout=1)
    network.run_for(8)
    total = sums(network)
    assert total.paid == total.earned > 0
    assert (total.unsettled, total.written_off) == (0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_through_crashes_the_gap_is_bounded_and_reported(seed):
    network, rng = network_of("grid:3x3", pricing=True, settle_interval=0.2), random.Random(seed)
    disks, pairs = dict.fromkeys(network.nodes, Totals()), all_pairs(network)

    def boot(name):
        router = network.nodes[name].router

        def store(totals, done):
            def written():
                if network.nodes[name].router is router:
                    disks[name] = totals
                    with network.acting(name):
                        done()

            network.at(network.now + 0.05, written)

        router.pricing.save_to(store)
        router.pricing.restore(disks[name])

    for name in network.nodes:
        boot(name)
    for step in range(200):
        network.send(*rng.choice(pairs))
        network.run_for(0.02)
        if step % 50 == 25:
            network.restart(name := rng.choice(list(network.nodes)))
            boot(name)
        paid, earned, unsettled, written_off = sums(network)
        assert paid <= earned <= paid + unsettled + written_off
    network.run_for(10)
    total = sums(network)
    assert total.unsettled == 0
    assert total.earned - total.paid <= total.written_off
    paths(network)
    network.run_for(2)
    after = sums(network)
    assert after.paid - total.paid == after.earned - total.earned > 0


def test_a_congested_link_costs_more():
    network = network_of("line:3", pricing=True)
    network.shape("1", "2", rate_bps=1e6, queue=100)
    links = {link.name: link for link in network.nodes["1"].router.links.ready}
    network.every(0.05, lambda: network.send("0", "2"))
    network.run_for(1)
    assert price_of(links["2"]) == 100  # A hundredth of the rate has ten times the cost.
    network.every(0.0105, lambda: network.send("0", "2", 1280))
    network.run_for(6)
    assert price_of(links["2"]) > 130
    assert price_of(links["0"]) == 10
    assert quoted(network, "0", "2") == 100


def test_a_toll_that_shuns_is_not_charged_and_a_transit_cost_is():
    network = network_of("line:4", pricing=True)
    change(network, "3", transit=False)
    change(network, "1", transit_cost=7)
    (journey,) = network.deliver([("0", "3")])
    network.run_for(5)
    assert quoted(network, "0", "3") == 27
    size = len(journey.packet) + len(journey.way()[-1].header)
    assert ledger(network, "0").paid == 27 * size


def test_pricing_is_off_by_default():
    network = network_of("line:3")
    paths(network)
    network.run_for(5)
    assert sums(network) == Totals()
