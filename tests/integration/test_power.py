"""Real traffic spares low batteries and costly links."""

import pytest

from genroutd.lab import NodeOptions
from tests.integration.mesh import SCHEMES
from tests.integration.steering import comes_to_cross, policy


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_traffic_follows_the_fuller_battery(up, scheme, tmp_path):
    battery = tmp_path / "BAT0"
    battery.mkdir()
    (battery / "type").write_text("Battery\n")
    (battery / "capacity").write_text("55\n")
    north = NodeOptions(arguments=("--set", f"battery={tmp_path}"))
    mesh = await up(
        "two-arms", scheme=scheme, settings={"battery_interval": 0.1}, nodes={"north": north}
    )
    await comes_to_cross(mesh, "west", "east", {"south"})
    assert (await mesh.ask("north", "status"))["battery"] == 0.55
    assert (await policy(mesh, "south", "--battery", "30%"))["battery"] == 0.3
    await comes_to_cross(mesh, "west", "east", {"north"})
    (battery / "capacity").write_text("5\n")
    await comes_to_cross(mesh, "west", "east", {"south"})


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_a_link_with_a_power_cost_is_gone_round(up, scheme):
    mesh = await up("triangle", scheme=scheme)
    await comes_to_cross(mesh, "a", "b", ())
    await policy(mesh, "a", "--power-cost", "b", "30")
    await comes_to_cross(mesh, "a", "b", {"c"})
