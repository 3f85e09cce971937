"""Routes go to and from BIRD and babeld, with the filters that the manual gives."""

import re
from pathlib import Path

import pytest

from genroutd.lab import NodeOptions
from tests.integration.hosts import BARE, configured, doctor_is_content, sh
from tests.integration.mesh import eventually, timed
from tests.integration.test_gateways import options, routes_become

PAGE = (Path(__file__).parents[2] / "docs" / "other-routers.md").read_text()
BIRD_BORDER, BABEL_BORDER = (
    re.search(f"```{n}\n(.*?)```", PAGE, re.S)[1] for n in ("bird", "babel")
)
OSPF_NETWORK, BABEL_NETWORK = "fd00:1::/64", "fd00:2::/64"
BIRD_INSIDE = """
protocol device { scan time 1; }
protocol direct { ipv6; interface "lan"; }
protocol kernel { ipv6 { export where source ~ [RTS_OSPF, RTS_OSPF_EXT2]; }; }
protocol ospf v3 { ipv6 { export where source = RTS_DEVICE; }; area 0 { interface "eth*"; }; }
"""
BABEL_INSIDE = f"redistribute ip {BABEL_NETWORK} proto 2 allow\nredistribute local deny\n"


async def start_bird(mesh, node, text, folder):
    quick = 'interface "mesh*" { type ptp; hello 1; retransmit 2; }'
    text = re.sub(r'interface "eth[^"]*"', quick, text)
    (folder / node).write_text(f"router id 10.0.0.{list(mesh.nodes).index(node) + 1};\n{text}")
    await mesh.spawn(node, "bird", "-f", "-c", folder / node, "-s", folder / f"{node}.socket")


async def start_babeld(mesh, node, text, folder, towards):
    (folder / node).write_text("default hello-interval 0.5\n" + text)
    files = ("-c", folder / node, "-I", "", "-S", folder / f"{node}.state")
    return await mesh.spawn(node, "babeld", *files, *(mesh.interface(node, far) for far in towards))


async def forward(mesh):
    for node in mesh.nodes:
        await sh(mesh, node, "echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")


async def add_lan(mesh, node, network):
    await sh(
        mesh, node, "ip link add lan type veth peer lan-end; ip l set lan up; ip l set lan-end up"
    )
    await sh(mesh, node, f"ip address add {network.replace('/', '1/')} dev lan nodad")


async def remove_lan(mesh, node):
    await sh(mesh, node, "ip -6 route flush root fd00::/16 dev lan; ip address flush dev lan")


async def route_shows(mesh, node, prefix, words, table="main"):
    """With no words, wait until there is no route that leads anywhere."""

    async def so():
        shown = await mesh.run(
            node, "ip", "-6", "route", "show", prefix, "table", table, check=False
        )
        lines = [line for line in shown.stdout.splitlines() if not line.startswith("unreachable")]
        return any(words in line for line in lines) if words else not lines

    await eventually(so, timeout=40)


def swapped(router_id):
    return f"67:0{3 - int(router_id[1])}"


async def sites(up, folder, borders, *, guard=True):
    """ospf - o1.. - mid - b1.. - babel. The nodes in between run genroutd."""
    of_ospf, of_babel = ([f"{kind}{n}" for n in range(borders)] for kind in "ob")
    links = [(end, border) for border in of_ospf for end in ("ospf", "mid")]
    links += [(end, border) for border in of_babel for end in ("babel", "mid")]
    nodes = {"ospf": BARE, "babel": BARE}
    for names, protocol in (of_ospf, "bird"), (of_babel, "babel"):
        settings = f'--set=redistribute=["proto {protocol}"]', f"--set=echo_guard={guard}".lower()
        nodes |= dict.fromkeys(names, options(*settings))
    mesh = await up(links, nodes=nodes)
    await forward(mesh)
    await add_lan(mesh, "ospf", OSPF_NETWORK)
    await add_lan(mesh, "babel", BABEL_NETWORK)
    birds, babel = [BIRD_BORDER] * borders, BABEL_BORDER
    if guard and borders > 1:
        bird = re.sub(r"import where[^;]*", "import all", BIRD_BORDER)
        # Two BIRDs with no filter would each prefer the other's route, and withdraw theirs in step.
        birds = [bird.replace("ipv6 { import filter", "ipv6 { preference 200; import filter"), bird]
        babel = re.sub(r".*(in id|redistribute ip) .*\n", "", babel)
    for node, text in zip(("ospf", *of_ospf), (BIRD_INSIDE, *birds), strict=True):
        await start_bird(mesh, node, text, folder)
    await start_babeld(mesh, "babel", BABEL_INSIDE, folder, of_babel)
    for node, text in zip(of_babel, (babel, re.sub("67:0(.)", swapped, babel)), strict=False):
        await start_babeld(mesh, node, text, folder, ["babel"])
    await route_shows(mesh, "ospf", BABEL_NETWORK, "proto bird")
    await route_shows(mesh, "babel", OSPF_NETWORK, "proto babel")
    await eventually(lambda: mesh.ping("ospf", "fd00:2::1", "-Ifd00:1::1"))
    return mesh


async def test_networks_behind_ospf_and_babel_reach_each_other(up, tmp_path):
    mesh = await sites(up, tmp_path, 1)
    await route_shows(mesh, "mid", OSPF_NETWORK, "dev gen0 proto 103 metric 2048")
    await doctor_is_content(mesh, "o0", "fd00:2::1")
    for inside, near, far, network in (
        ("ospf", "o0", "b0", OSPF_NETWORK),
        ("babel", "b0", "o0", BABEL_NETWORK),
    ):
        await remove_lan(mesh, inside)
        await route_shows(mesh, near, network, None)
        with timed(f"a withdrawal from {inside} crosses the mesh"):
            await route_shows(mesh, far, network, None)


@pytest.mark.parametrize("guard", [False, True], ids=["by their filters", "by our guard"])
async def test_two_borders_do_not_feed_each_other(up, tmp_path, guard):
    mesh = await sites(up, tmp_path, 2, guard=guard)

    async def announcers(network):
        """Of the borders that run."""
        running = [n for n in ("o0", "o1", "b0", "b1") if mesh.node(n).running]
        states = {node: (await mesh.ask(node, "status"))["prefixes"] for node in running}
        own = network, "own"
        return [n for n, rows in states.items() if own in [(r["prefix"], r["state"]) for r in rows]]

    async def each_is_announced_by_its_own_side():
        found = await announcers(OSPF_NETWORK) + await announcers(BABEL_NETWORK)
        return re.fullmatch("(o.)+(b.)+" if guard else "o0o1b0b1", "".join(found))

    await eventually(each_is_announced_by_its_own_side)
    first = (await announcers(OSPF_NETWORK))[0]
    await mesh.stop(first)
    with timed(f"the other border takes over, with guard={guard}"):
        await eventually(lambda: announcers(OSPF_NETWORK))
    await eventually(lambda: mesh.ping("ospf", "fd00:2::1", "-Ifd00:1::1"))
    await mesh.start(first)
    await eventually(each_is_announced_by_its_own_side)

    for inside in ("ospf", "babel"):
        await remove_lan(mesh, inside)
    for node in mesh.nodes:
        for network in (OSPF_NETWORK, BABEL_NETWORK):
            await route_shows(mesh, node, network, None)
    await routes_become(mesh, "mid")


async def test_routes_are_chosen_by_rule_and_installed_where_the_config_says(up, tmp_path):
    rules = '["deny table 7 within fd00:7:1::/48", "proto static table 7 within fd00:7::/32"]'
    nodes = {
        "0": configured(tmp_path / "0", f"redistribute = {rules}"),
        "1": configured(tmp_path / "1", "route_table = 1000\nroute_metric = 5"),
    }
    mesh = await up("line:3", nodes=nodes)
    for route in (
        "fd00:7:1::/64 proto static table 7",
        "fd00:7:2::/64 proto boot table 7",
        "fd00:7:3::/64 proto static",
        "fd00:8::/64 proto static table 7",
        "fd00:7:4::/64 proto static table 7",
    ):
        await sh(mesh, "0", f"ip route add {route} dev mesh1")
    await routes_become(mesh, "2", "fd00:7:4::/64")
    await route_shows(mesh, "1", "fd00:7:4::/64", "dev gen0 proto 103 metric 5", table=1000)
    await routes_become(mesh, "1")

    (tmp_path / "1").write_text("")
    await mesh.ask("1", "reload")
    await routes_become(mesh, "1", "fd00:7:4::/64")
    await route_shows(mesh, "1", "fd00:7:4::/64", None, table=1000)
    await sh(mesh, "0", "ip route del fd00:7:4::/64 table 7")
    await routes_become(mesh, "2")


async def test_a_babel_mesh_moves_over_one_node_at_a_time(up, tmp_path):
    """The steps of the manual, on a line whose ends have a network each."""
    networks = {"0": "fd00:1::/64", "2": "fd00:2::/64"}
    nodes = {n: NodeOptions(("--announce", p), start=False) for n, p in networks.items()}
    mesh = await up("line:3", nodes=nodes | {"1": BARE}, wait=False)
    await forward(mesh)
    babelds = {}
    for node, towards in ("0", "1"), ("1", "02"), ("2", "1"):
        text = "redistribute local deny\n"
        if node in networks:
            await add_lan(mesh, node, networks[node])
            text += f"redistribute ip {networks[node]} proto 2 allow\n"
        babelds[node] = await start_babeld(mesh, node, text, tmp_path, towards)

    async def ends_reach_each_other():
        await eventually(lambda: mesh.ping("0", "fd00:2::1", "-Ifd00:1::1"))

    await ends_reach_each_other()
    for node in "012":
        await mesh.start(node)
        await ends_reach_each_other()
    await routes_become(mesh, "1", *networks.values())
    for babeld in babelds.values():
        babeld.terminate()
        await babeld.wait()
        await ends_reach_each_other()
    assert await mesh.path("0", "2") == ["0", "1", "2"]
