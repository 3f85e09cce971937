"""What the tests of policy, power and backbone share."""

import pytest

from tests.sim.networks import all_pairs

each_scheme = pytest.mark.parametrize("scheme", ["lineage", "drift"])


def change(network, name, converge=True, **values):
    node = network.nodes[name]
    node.settings = node.settings.updated(values)
    with network.acting(name) as (router, now):
        router.reconfigure(node.settings, (), now)
    if converge:
        network.converge()


def transit(network, name):
    with network.acting(name) as (router, _):
        return router.transit


def paths(network, pairs=None):
    """Return the paths that packets take once their senders know the newest addresses."""
    pairs = pairs or all_pairs(network)
    network.deliver(pairs)
    network.run_for(0.5)
    journeys = network.deliver(pairs)
    assert all(journey.delivered for journey in journeys)
    return [journey.path for journey in journeys]


def through(network, name, pairs=None):
    """Count the paths that cross a node."""
    return sum(name in path[1:-1] for path in paths(network, pairs))
