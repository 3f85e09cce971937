"""`genroutd policy` and `drain` move real traffic."""

import pytest

from tests.integration.mesh import SCHEMES
from tests.integration.steering import carriers, comes_to_cross, policy

RING = [("0", "1"), ("1", "2"), ("2", "3"), ("3", "4"), ("4", "0")]
SHORT, LONG = {"1"}, {"3", "4"}  # The ways from 0 to 2.


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_transit_is_repelled_and_refused(up, scheme):
    mesh = await up("two-arms", scheme=scheme)
    await policy(mesh, "north", "--transit-cost", "20")
    await comes_to_cross(mesh, "west", "east", {"south"})
    assert (await policy(mesh, "south", "--transit", "off"))["transit"] is False
    await comes_to_cross(mesh, "west", "east", {"north"})
    await mesh.reaches("south", "north")
    await mesh.reaches("east", "south")
    await mesh.ask("south", "reload")
    await comes_to_cross(mesh, "west", "east", {"south"})


async def test_transit_is_attracted_overall_and_for_a_pair(up):
    mesh = await up("two-arms")
    await policy(mesh, "north", "--transit-cost", "-3")
    await comes_to_cross(mesh, "west", "east", {"north"})
    await policy(mesh, "south", "--pair", "west", mesh.ip("east"), "-9")
    await comes_to_cross(mesh, "west", "east", {"south"})
    shown = await policy(mesh, "south", "--pair", mesh.ip("east"), "west", "40")
    assert shown["pair_transit"] == [f"{mesh.ip('east')} west 40"]
    await comes_to_cross(mesh, "west", "east", {"north"})


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_a_refused_pair_goes_round_while_other_transit_stays(up, scheme):
    mesh = await up([*RING, ("1", "leaf")], scheme=scheme)
    await policy(mesh, "1", "--pair", "0", mesh.interface("1", "2"), "refuse")
    await comes_to_cross(mesh, "0", "2", LONG)
    assert "1" in await carriers(mesh, "0", "leaf")


async def test_a_refusal_holds_on_the_fast_paths_with_no_other_way(up, kernel_path):
    mesh = await up([("hub", leaf) for leaf in "abc"])
    assert await carriers(mesh, "a", "b") == {"hub"}
    await policy(mesh, "hub", "--pair", "a", "b", "refuse")
    assert await carriers(mesh, "c", "b") == {"hub"}
    assert not await mesh.ping("a", "b")
    await policy(mesh, "hub", "--pair", "a", "b", "clear")
    await mesh.reaches("a", "b")


async def test_the_gene_levers_move_traffic_in_lineage(up):
    mesh = await up(RING)
    await comes_to_cross(mesh, "0", "2", SHORT)
    await policy(mesh, "1", "--genes-produced", "0")
    await comes_to_cross(mesh, "0", "2", LONG)
    await policy(mesh, "1", "--genes-produced", "1")
    await comes_to_cross(mesh, "0", "2", SHORT)
    await policy(mesh, "4", "--genes-applied", "0")  # Every tree now runs through 4.
    await comes_to_cross(mesh, "0", "2", SHORT | LONG)


async def test_the_gene_levers_move_traffic_in_drift(up):
    """With no genes of its own and none applied, a node is like no other."""
    arms = [(end, arm) for end in ("west", "east") for arm in "abc"]
    mesh = await up(arms, scheme="drift", settings={"gene_count": 2})
    busy = (await mesh.path("west", "east"))[1]
    await policy(mesh, busy, "--genes-produced", "0", "--genes-applied", "0")
    await mesh.converged()
    digits = {n: (await mesh.ask(n, "status"))["address"]["digits"] for n in (busy, "east")}
    assert sum(map(int.__eq__, *digits.values())) < 15
    trace = await mesh.ask("west", "trace", ip=mesh.ip("east"))
    first = trace["path"][1]
    assert first["ip"] != mesh.ip(busy) or first["step"] == "guide"


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_a_node_is_drained_and_killed_with_no_packet_lost(up, scheme):
    mesh = await up(RING, scheme=scheme)
    async with mesh.pinging("0", "2") as pings:
        await pings.answered(20)
        busy = (await mesh.route("0", "2"))[1]
        assert "Drained" in (await mesh.run(busy, "genroutd", "drain")).stdout
        assert (await mesh.ask(busy, "status"))["draining"]
        forwarded = (await mesh.ask(busy, "status"))["counters"]["packets_forwarded"]
        await pings.answered(20)
        assert (await mesh.ask(busy, "status"))["counters"]["packets_forwarded"] == forwarded
        await mesh.kill(busy)
        await pings.answered(50)
    assert pings.lost == 0


async def test_draining_the_only_way_fails_and_bad_requests_are_refused(up):
    mesh = await up("line:3")
    done = await mesh.run("1", "genroutd", "drain", check=False)
    assert done.returncode == 1
    assert "the only way to" in done.stderr
    await mesh.reaches("0", "2")
    assert not (await mesh.json("1", "genroutd", "drain", "--undo", "--json"))["draining"]
    for words in ("policy --pair 0 2 never", "policy --genes-applied 2", "drain --timeout nan"):
        assert (await mesh.run("1", "genroutd", *words.split(), check=False)).returncode == 2
    done = await mesh.run("1", "genroutd", "policy", "--pair", "0", "nobody", "refuse")
    assert "no neighbour is nobody" in done.stderr
    assert "0 nobody refuse" in done.stdout
