"""The example in CONTRIBUTING.md works, with no change to the core."""

import re
from pathlib import Path

import pytest

from genroutd.core.services.multicast import Multicast
from tests.sim.networks import network_of

GUIDE = Path(__file__).parents[3] / "CONTRIBUTING.md"


def example():
    (source,) = re.findall(r"```python\n(.*?)```", GUIDE.read_text(), re.DOTALL)
    names = {}
    exec(source, names)
    return names["SpareBatteries"]


@pytest.mark.parametrize(("low", "other"), [("left", "right"), ("right", "left")])
def test_the_example_steers_round_a_low_battery(low, other):
    network = network_of([("a", "left"), ("a", "right"), ("left", "b"), ("right", "b")])
    services = {name: node.router.wiring.attach(example()) for name, node in network.nodes.items()}
    services[low].set_low(True)
    network.run_for(30)
    (journey,) = network.deliver([("a", "b")])
    assert list(journey.path) == ["a", other, "b"]


def test_two_services_cannot_take_one_kind_of_item():
    with pytest.raises(ValueError, match="has a handler already"):
        network_of("line:2").nodes["0"].router.wiring.attach(Multicast)
