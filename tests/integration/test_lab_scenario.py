"""The testbed beside the simulator: one map, and one scenario file."""

import json

from genroutd.lab.check import check
from genroutd.lab.play import play
from genroutd.topology.scenario import load_scenario
from tests.integration.mesh import GENROUTD, run

FAULTS = """
version = 1
topology = "ring:4"
duration_s = 2
event = [
    { at_s = 0.1, action = "fail", link = ["0", "1"], silent = true, for_s = 0.3 },
    { at_s = 0.5, action = "degrade", link = ["1", "2"], delay_ms = 2 },
    { at_s = 0.6, action = "kill", node = "2", for_s = 0.2, keep_state = false },
    { at_s = 1.0, action = "join", node = "new", neighbours = ["0"] },
    { at_s = 1.5, action = "move", node = "new", neighbours = ["3"], x = 5, y = 6 },
]
"""

MOVEMENT = """
version = 1
duration_s = 2
radio = { range_m = 60 }
mobility = { model = "step", nodes = 8, width_m = 100, step_m = 30, interval_s = 0.5 }
"""


async def test_the_simulator_and_the_testbed_agree(up, tmp_path):
    paths = tmp_path / "paths"
    simulated = await run(*GENROUTD, "sim", "demo", "--json", "--paths", paths, timeout=90)
    mesh = await up("demo")
    summary, report = json.loads(simulated.stdout), await check(mesh)
    assert (report.pairs, report.delivered) == (summary["pairs"], summary["delivered"])
    assert abs(report.stretch - summary["stretch"]) <= 0.02
    packets = [json.loads(line) for line in paths.read_text().splitlines()]
    same = [len(await mesh.path(p["source"], p["target"])) == len(p["path"]) for p in packets]
    assert sum(same) >= 0.95 * len(same)  # Each draws its own identities, and so its own founders.


async def test_a_scenario_leaves_the_network_that_it_describes(up, tmp_path):
    (tmp_path / "faults.toml").write_text(FAULTS)
    scenario = load_scenario(str(tmp_path / "faults.toml"))
    mesh = await up(scenario.graph)
    old_ip = mesh.ip("2")
    report = await play(mesh, scenario)
    assert report.answered > 0
    assert mesh.ip("2") != old_ip
    assert (mesh.link("1", "2").delay_ms, mesh.node("new").position) == (2, (5, 6))
    await mesh.converged()
    assert await mesh.path("new", "0") == ["new", "3", "0"]
    assert (await check(mesh)).passed


async def test_nodes_that_move_on_a_radio_find_their_new_neighbours(up, tmp_path):
    (tmp_path / "movement.toml").write_text(MOVEMENT)
    scenario = load_scenario(str(tmp_path / "movement.toml"))
    mesh = await up(scenario.graph, radio=True, settings={"hello_interval": 0.3})
    before = set(mesh.graph().edges)
    await play(mesh, scenario)
    assert set(mesh.graph().edges) != before
    await mesh.converged()
    for name, heard in mesh.graph().adjacency():
        assert {found["name"] for found in await mesh.ask(name, "neighbours")} == set(heard)
    assert (await check(mesh)).passed
