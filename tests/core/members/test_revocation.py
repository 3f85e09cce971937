import dataclasses

import pytest

from genroutd.core.members.register import as_statement
from genroutd.sim.links import LinkSpec
from genroutd.sim.members import SimulatedAuthority
from genroutd.wire import ForgedError
from tests.core.members.mesh import Tap, neighbours, private, reissue, router, send, udp


def known(network):
    return {
        len(node.router.roster.register.revocations)
        for node in network.nodes.values()
        if node.router
    }


@pytest.mark.parametrize("told", ["0", "5"])
def test_links_sessions_and_prefixes_end_with_a_revocation(told):
    network = private("grid:4x4", {"5": {"announce": ["10.5.0.0/16"]}})
    assert network.deliver([("15", "5")])[0].delivered
    network.revoke("5", told)
    network.run_for(0.1)
    assert known(network) == {1}
    assert neighbours(network, "5") == []
    assert router(network, "15").sessions.current(network.node("5").node_id) is None
    network.run_for(10)
    assert neighbours(network, "5") == []
    assert not router(network, "15").prefixes.routes.table.prefixes
    outcomes = network.deliver([("15", "5"), ("5", "15"), ("4", "6")], timeout=20)
    assert [journey.delivered for journey in outcomes] == [False, False, True]


def test_it_names_the_key_and_outlives_every_restart():
    network = private("ring:4")
    network.revoke("2", "0")
    network.run_for(1)
    for name in "013":
        network.restart(name)
    reissue(network, "2", name="another")
    network.run_for(10)
    assert (neighbours(network, "2"), neighbours(network, "1")) == ([], ["0"])


def test_lists_that_grew_apart_are_joined_over_a_lossy_link():
    network = private("line:6", link=LinkSpec(loss=0.1))
    network.cut("2", "3")
    network.kill("5")
    revoke = network.members.authority.revoke
    for name, numbers in ("0", range(150)), ("4", range(140, 200)):
        with network.acting(name) as (one, now):
            one.statements.add([as_statement(revoke(bytes([n]) * 32)) for n in numbers], now)
    network.run_for(5)
    assert known(network) == {150, 60}
    network.heal("2", "3")
    network.restart("5")
    network.run_for(15)
    assert known(network) == {200}


def test_lists_that_agree_are_not_sent_again():
    network = private("line:2")
    with network.acting("0") as (one, now):
        revoked = (network.members.authority.revoke(bytes([n]) * 32) for n in range(200))
        one.statements.add(map(as_statement, revoked), now)
    network.run_for(3)
    network.cut("0", "1")
    before = network.counters["control_bytes"]
    network.heal("0", "1")
    network.converge()
    assert network.counters["control_bytes"] - before < 200 * 96


def test_only_the_authority_revokes():
    network = private("line:2")
    key = network.node("1").membership.certificate.key
    with network.acting("0") as (one, now), pytest.raises(ForgedError):
        one.statements.add([as_statement(SimulatedAuthority(99).authority.revoke(key))], now)
    assert known(network) == {0}


def test_a_node_that_has_not_heard_gives_the_revoked_no_way_to_those_who_have():
    network = private("line:3")
    tap = Tap(network)
    network.deliver([("2", "0")])
    router(network, "1").roster.learn = lambda *_, **__: None
    network.revoke("2", "0")
    send(network, "2", udp(network.node("2").ip, network.node("0").ip, b"still here"), wait=5)
    assert neighbours(network, "2") == ["1"]
    assert tap.at("0", b"still here") == 0
    assert router(network, "0").counters["dropped_not_member"]


@pytest.mark.parametrize("told_by", ["a slow neighbour", "its member file"])
def test_a_node_that_lost_its_state_takes_no_packet_from_the_revoked(told_by):
    network = private("line:3")
    network.revoke("2", "0")
    network.run_for(1)
    node, tap = network.node("1"), Tap(network)
    stored = tuple(node.register.revocations.values())
    node.register = network.node("2").register = None
    if told_by == "its member file":
        node.membership = dataclasses.replace(node.membership, revocations=stored)
        network.kill("0")
    else:
        network.shape("0", "1", delay_s=0.2)
    network.restart("1")
    network.restart("2")
    for _ in range(200):
        send(network, "2", udp(network.node("2").ip, node.ip, b"still here"), wait=0.02)
    assert tap.at("1", b"still here") == 0
    assert "2" not in neighbours(network, "1")
