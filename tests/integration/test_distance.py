"""`genroutd distance`."""

import pytest

from genroutd.lab import NodeOptions
from tests.integration.mesh import SCHEMES, eventually


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_replicas_are_ranked_nearest_first(up, scheme):
    gateway = NodeOptions(arguments=("--announce", "10.3.0.0/16"))
    mesh = await up(
        "line:5", scheme=scheme, settings={"reflect_traffic": False}, nodes={"3": gateway}
    )

    async def knows_the_gateway():
        return (await mesh.ask("0", "status"))["prefixes"]

    await eventually(knows_the_gateway)
    asked = ["192.0.2.1", mesh.ip("4"), mesh.ip("1").upper(), "10.3.2.1", *map(mesh.ip, "201")]
    ranking = await mesh.json("0", "genroutd", "distance", "--json", *asked)
    assert [(row["ip"], row["distance"]) for row in ranking] == [
        (mesh.ip("0"), 0),
        (mesh.ip("1"), 1),
        (mesh.ip("2"), 2),
        ("10.3.2.1", 3),
        (mesh.ip("4"), 4),
        ("192.0.2.1", None),
    ]


async def test_bad_and_unknown_addresses_are_explained(up):
    mesh = await up("line:2")
    bad = await mesh.run("0", "genroutd", "distance", mesh.ip("1"), "10.1.2", check=False)
    assert (bad.returncode, bad.stdout) == (2, "")
    assert "'10.1.2' is not an IPv6 or IPv4 address" in bad.stderr
    unknown = await mesh.run("0", "genroutd", "distance", "fd67:656e:726f:7574::1", check=False)
    assert unknown.returncode == 1
    assert "not found" in unknown.stdout
