"""A steady stream of packets through a simulated network."""

import pytest

both_schemes = pytest.mark.parametrize("scheme", ["lineage", "drift"])


def stream(network, source, target, seconds, interval=0.01, size=64):
    """Send for `seconds`, and return the journeys. The last may still be on their way."""
    journeys = []
    for _ in range(round(seconds / interval)):
        journeys.append(network.send(source, target, size))
        network.run_for(interval)
    return journeys


def freeze(network):
    """Put off every epoch, so that addresses stay as they are. The scheme must be drift."""
    for node in network.nodes.values():
        with network.acting(node.name) as (router, now):
            assert not router.upkeep.repairing
            router.reconfigure(node.settings.updated({"hold_down": 3600}), (), now)


def path(network, source, target):
    (journey,) = network.deliver([(source, target)])
    assert journey.delivered
    return journey.path


def status(network, name):
    return network.nodes[name].router.status()
