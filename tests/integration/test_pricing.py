"""Real traffic is charged for, and the ledgers agree."""

import pytest

from tests.integration.mesh import SCHEMES, eventually

SETTINGS = {"pricing": True, "settle_interval": 0.1}


async def settled(mesh):
    """Wait until every bill has its receipt, and return the ledgers."""

    async def read():
        ledgers = [[await mesh.ask(name, "ledger") for name in mesh.nodes] for _ in range(2)]
        done = ledgers[0] == ledgers[1] and not any(one["unsettled"] for one in ledgers[0])
        return done and dict(zip(mesh.nodes, ledgers[0], strict=True))

    return await eventually(read)


def total(ledgers, key):
    return sum(ledger[key] for ledger in ledgers.values())


async def test_payments_for_a_tcp_transfer_equal_the_earnings(up, kernel_path):
    mesh = await up("line:4", settings=SETTINGS)
    quote = await mesh.json("0", "genroutd", "quote", mesh.ip("3"), "--json")
    assert quote["price_per_byte"] == 20
    sent = (await mesh.iperf("0", "3", "-n", "5M"))["sum_received"]["bytes"]
    ledgers = await settled(mesh)
    assert total(ledgers, "paid") == total(ledgers, "earned")
    assert ledgers["0"]["paid"] >= 20 * sent
    assert min(ledgers["1"]["earned"], ledgers["2"]["earned"]) >= 10 * sent
    assert ledgers["1"]["paid"] == ledgers["0"]["earned"] == total(ledgers, "written_off") == 0


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_ledgers_survive_a_crash_and_report_the_gap(up, scheme):
    mesh = await up("line:4", scheme=scheme, settings=SETTINGS)
    await mesh.run("0", "ping", "-q", "-c20", "-i0.002", mesh.ip("3"))
    before = await settled(mesh)
    assert total(before, "paid") == total(before, "earned") > 0
    await mesh.kill("0")
    await mesh.start("0")
    assert (await mesh.json("0", "genroutd", "ledger", "--json"))["paid"] == before["0"]["paid"]

    await mesh.reaches("0", "3")
    async with mesh.pinging("0", "3") as pings:
        await pings.answered(30)
        await mesh.kill("1")
        await mesh.start("1")
        await mesh.reaches("0", "3")
    after = await settled(mesh)
    assert after["1"]["earned"] > before["1"]["earned"]
    assert 0 <= total(after, "earned") - total(after, "paid") <= total(after, "written_off")


async def test_with_pricing_off_nothing_is_charged_or_stored(up):
    mesh = await up("line:3")
    await mesh.reaches("0", "2")
    assert "Pricing is off" in (await mesh.run("1", "genroutd", "ledger")).stdout
    assert total(await settled(mesh), "earned") == 0
    assert not (mesh.node("1").state_dir / "ledger.json").exists()
    done = await mesh.run("0", "genroutd", "quote", "2001:db8::1", check=False)
    assert (done.returncode, "outside" in done.stderr) == (2, True)
