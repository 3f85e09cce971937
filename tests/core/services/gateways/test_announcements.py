import random
from collections import Counter
from functools import partial

import pytest

from genroutd.core.base.outputs import RoutesChanged
from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.core.base.settings import Settings
from genroutd.core.services.gateways.announcements import PAGE_SIZE, PAGES, decode_page, encode_page
from genroutd.core.services.gateways.routes import LINGER
from genroutd.wire import WireError
from tests.core.services.packets import change, mesh_of, taken

LAN = "10.1.0.0/16"


def counts(network, name):
    found = network.node(name).router.prefixes.announcements.counts
    return {str(prefix): count for prefix, count in found.items()}


@pytest.mark.parametrize(
    ("text", "packed"),
    [("10.1.0.0/16", "d0020a01"), ("fd00:1::/33", "2102fd00000100"), ("::/0", "0002")],
)
def test_a_page_on_the_wire(text, packed):
    prefix = parse_prefix(text)
    assert encode_page({prefix: 2}).hex() == packed
    assert decode_page(prefix.pattern % PAGES, bytes.fromhex(packed)) == {prefix: 2}


@pytest.mark.parametrize("packed", ["d0", "d0020a", "d0000a01", "e1010a01000000", "d0020a01" * 2])
def test_a_bad_page_is_refused(packed):
    with pytest.raises(WireError):
        decode_page(parse_prefix(LAN).pattern % PAGES, bytes.fromhex(packed))


def test_a_prefix_on_another_page_is_refused():
    prefix = parse_prefix(LAN)
    with pytest.raises(WireError):
        decode_page((prefix.pattern + 1) % PAGES, encode_page({prefix: 1}))


def test_an_overfull_page_is_cut_alike_everywhere_and_reported():
    many = (Prefix.of(n.to_bytes(4), 32) for n in range(0x0A00_0000, 0x0A01_0000))
    crowd = [str(prefix) for prefix in many if prefix.pattern % PAGES == 0][: PAGE_SIZE + 10]
    network = mesh_of("line:3", {"0": {"announce": crowd[::2]}, "2": {"announce": crowd[1::2]}})
    assert all(set(counts(network, name)) == set(crowd[:PAGE_SIZE]) for name in network.nodes)
    assert network.router_counters()["prefixes_over_limit"]


def test_two_thousand_prefixes_reach_every_node():
    nodes = {str(n): {"announce": [f"fd00:{n}:{i}::/48" for i in range(250)]} for n in range(8)}
    network = mesh_of("ring:8", nodes)
    assert [len(taken(network, name)) for name in network.nodes] == [2000] * 8


@pytest.mark.parametrize("seed", range(6))
def test_counts_are_exact_after_churn(seed):
    rng, scheme = random.Random(seed), ("lineage", "drift")[seed % 2]
    network = mesh_of("grid:3x3", {}, seed=seed, scheme=scheme)
    names = list(network.nodes)
    links = [(a, b) for a in names for b in network.neighbours(a) if a < b]
    for _ in range(25):
        name, link, step = rng.choice(names), rng.choice(links), rng.randrange(6)
        if step < 2 and network.node(name).router:
            change(network, name, announce=rng.sample([f"10.{n}.0.0/16" for n in range(6)], step))
        elif step == 2:
            network.cut(*link, carrier=rng.random() < 0.5)
        elif step == 3:
            network.heal(*link)
        else:
            (network.kill if step == 4 else network.restart)(name)
        network.run_for(rng.choice((0.003, 0.06, 0.3)))
    network.converge()
    network.run_for(25)
    for component in network.components():
        truth = Counter(p for name in component for p in network.node(name).settings.announce)
        for name in component:
            assert counts(network, name) == truth
            assert taken(network, name) == set(truth)


def test_no_route_flaps_while_the_tree_changes():
    network = mesh_of("grid:3x3", {"0": {"announce": [LAN]}})
    flaps = []

    def watch(name, take):
        outputs = take()
        flaps.extend(name for output in outputs if isinstance(output, RoutesChanged))
        return outputs

    for node in network.nodes.values():
        node.router.take_outputs = partial(watch, node.name, node.router.take_outputs)
    for name in list(network.nodes)[1:]:
        network.kill(name, carrier=True)
        network.run_for(LINGER + 1)
        assert not flaps
        network.restart(name)
        network.converge()
        assert taken(network, name) == {LAN}


@pytest.mark.parametrize("roaming", [False, True])
def test_a_node_that_joins_learns_and_announces(roaming):
    network = mesh_of("line:3", {"0": {"announce": [LAN]}})
    network.add_node("new", Settings(roaming=roaming, announce=("10.2.0.0/16",)))
    network.add_link("new", "2")
    network.converge()
    assert taken(network, "new") == taken(network, "0") == {LAN, "10.2.0.0/16"}
    network.remove_link("new", "2")
    network.run_for(LINGER + 1)
    assert taken(network, "0") == {LAN}


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({}, {"10.0.0.0/8", LAN, "fd00::/8"}),
        ({"accept_prefixes": ["10.0.0.0/9"]}, {LAN}),
        ({"deny_prefixes": [LAN, "::/0"]}, {"10.0.0.0/8"}),
        ({"accept_prefixes": [LAN], "deny_prefixes": ["10.0.0.0/8"]}, set()),
        (
            {"accept_default": True, "deny_prefixes": ["0.0.0.0/0"]},
            {"::/0", "2000::/3", "fd00::/8"},
        ),
    ],
)
def test_filters_change_what_a_node_takes_but_not_what_it_passes_on(filters, expected):
    announced = ["::/0", "2000::/3", "0.0.0.0/1", "10.0.0.0/8", LAN, "fd00::/8"]
    network = mesh_of("line:3", {"0": {"announce": announced}, "2": {"accept_default": True}})
    change(network, "1", **filters)
    network.converge()
    assert taken(network, "1") == expected
    assert taken(network, "2") == set(announced)
