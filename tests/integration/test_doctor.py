"""`doctor`, `trace`, `quote` and `policy` tell the truth."""

from tests.integration.hosts import BARE, doctor_blames, doctor_is_content, doctor_says, sh
from tests.integration.mesh import eventually
from tests.integration.test_gateways import options, put_behind, routes_become


async def test_any_address_that_ping_reaches_can_be_asked_about(up):
    nodes = {
        "0": options("--announce", "10.0.0.1"),
        "1": options("--anycast", "fd00:53::53"),
        "2": options("--announce", "10.1.0.0/24", "--announce", "fd00:1::/64"),
        "3": BARE,
    }
    mesh = await up("line:4", nodes=nodes, settings={"pricing": True})
    await sh(mesh, "0", "ip address add 10.0.0.1 dev lo")
    await put_behind(mesh, "2", "3", 1)
    for address, node in ("fd00:53::53", "1"), ("fd00:1::2", "2"), ("10.1.0.2", "2"):
        await mesh.reaches("0", address)
        trace = await mesh.json("0", "genroutd", "trace", address, "--json")
        quote = await mesh.json("0", "genroutd", "quote", address, "--json")
        assert trace["hops"][-1] == quote["node"] == mesh.ip(node)
        await doctor_is_content(mesh, "0", address)
    await doctor_blames(mesh, "0", "no gateway announces it", about=["10.7.0.1"])
    await doctor_blames(mesh, "1", "no address to send from", about=["10.1.0.2"])

    await sh(mesh, "2", "echo 0 >/proc/sys/net/ipv4/ip_forward")
    await doctor_blames(mesh, "2", "does not forward", "net.ipv4.ip_forward=1")


async def test_a_rule_that_takes_the_mesh_away_is_named(up):
    mesh = await up("line:2", nodes={"1": options("--anycast", "fd00:53::53")})
    await routes_become(mesh, "0", "fd00:53::53")
    await sh(mesh, "0", "ip -6 rule add to fd00::/8 unreachable")
    for about in (), ("fd00:53::53",):
        await doctor_blames(mesh, "0", "does not route", "ip rule", about=about)


async def test_a_node_that_refuses_transit_on_the_only_way_is_named_at_both_ends(up):
    mesh = await up("line:4", settings={"pricing": True})
    far = mesh.ip("3")
    await mesh.run("2", "genroutd", "policy", "--transit", "off")
    await doctor_blames(mesh, "2", "refuses transit", "the only way to", "--transit on")
    for node in "01":
        await doctor_blames(mesh, node, "a node that refuses transit", about=[far])
        for command in "distance", "quote":
            assert (await mesh.run(node, "genroutd", command, far, check=False)).returncode == 1
    await doctor_is_content(mesh, "0", mesh.ip("2"))
    await mesh.run("2", "genroutd", "policy", "--transit", "on")
    await doctor_is_content(mesh, "0", far)

    await mesh.run("2", "genroutd", "drain", "--timeout", 1, check=False)
    await doctor_says(mesh, "2", "this node is drained")
    await mesh.reaches("0", "3")
    await mesh.run("0", "genroutd", "quote", far)


async def test_a_link_that_traffic_goes_round_is_a_problem(up):
    mesh = await up("triangle")
    await mesh.set_link("a", "b", state="silent")
    await doctor_blames(mesh, "a", "b has stopped answering")
    await mesh.set_link("a", "b", state="down")
    await doctor_blames(mesh, "a", "it is down", "was lost")
    await mesh.reaches("a", "b")


async def test_policy_says_when_a_battery_will_count_and_lists_only_real_links(up):
    mesh = await up([("hub", "a"), ("hub", "b"), ("hub", "c"), ("a", "b")])
    await mesh.run("c", "genroutd", "policy", "--battery", 50)
    shown = await mesh.run("c", "genroutd", "policy", "--battery", 5)
    assert "toll becomes 254 within" in shown.stdout
    await mesh.run("hub", "genroutd", "policy", "--transit-cost", 20)
    await mesh.converged()

    async def only_the_real_link():
        policy = await mesh.json("hub", "genroutd", "policy", "--json")
        return [set(pair) for pair in policy["linked_neighbours"]] == [set(map(mesh.ip, "ab"))]

    await eventually(only_the_real_link)
