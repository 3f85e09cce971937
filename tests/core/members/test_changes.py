"""Invitations, new certificates and rotations, as the mesh carries them."""

import copy

import pytest

from genroutd.core.base.prefixes import parse_prefix
from genroutd.core.members.authority import Authority
from genroutd.core.members.charter import MAX_STEPS
from genroutd.core.members.register import USED, USED_TWICE
from genroutd.sim.links import LinkSpec
from genroutd.sim.node import Node
from genroutd.wire import ForgedError
from tests.core.members.mesh import Tap, neighbours, private, refusals, router, send, udp

LOSSY = LinkSpec(loss=0.2, delay_s=0.1)


def own(network, name):
    return router(network, name).roster.own


def objection(network, name):
    return router(network, name).roster.objection(own(network, name))


def set_date(network, date, *names):
    for name in names:
        with network.acting(name) as (one, now):
            one.set_date(date, now)


def start_with(network, name, membership):
    node = network.node(name)
    node.membership, node.register, node.node_id = membership, None, membership.certificate.node
    network.restart(name)


def stream(network, source, target, seconds):
    journeys, end = [], network.now + seconds
    network.every(0.02, lambda: journeys.append(network.send(source, target)) or network.now < end)
    return journeys


def test_an_invitation_works_once():
    network = private("line:4")
    use = network.members.invite(network.node("0"))
    start_with(network, "0", use())
    network.converge()
    assert network.deliver([("3", "0")])[0].delivered
    start_with(network, "3", use())
    network.run_for(5)
    assert (neighbours(network, "3"), objection(network, "3")) == ([], USED)
    assert network.deliver([("2", "0")])[0].delivered


def test_a_second_user_is_told_why_where_all_have_come_by_invitation():
    network = private("line:3")
    network.kill("2")
    uses = {name: network.members.invite(network.node(name)) for name in "01"}
    network.kill("1")
    for name, use in *uses.items(), ("2", uses["0"]):
        start_with(network, name, use())
        network.run_for(5)
    assert objection(network, "2") == USED


def test_an_invitation_used_on_both_sides_of_a_partition_admits_neither():
    network = private("line:4")
    network.cut("1", "2")
    use = network.members.invite(network.node("0"))
    for name in "03":
        start_with(network, name, use())
    network.run_for(3)
    assert neighbours(network, "0") and neighbours(network, "3")
    network.heal("1", "2")
    for name in "12":
        network.run_for(5)
        network.restart(name)
    network.run_for(10)
    assert [(neighbours(network, n), objection(network, n)) for n in "03"] == [([], USED_TWICE)] * 2


def test_an_invitation_ends_but_not_for_one_who_came_in_time():
    network = private("line:4")
    network.kill("3")
    late = network.members.invite(network.node("0"), join_by=1000)()
    start_with(network, "2", network.members.invite(network.node("2"), join_by=1000)())
    network.run_for(3)
    start_with(network, "0", late)
    network.node("3").register = None
    network.restart("3")
    set_date(network, 2000, *"0123")
    network.run_for(5)
    assert [neighbours(network, name) for name in "03"] == [[], ["2"]]
    assert "before its invitation ended" in refusals(network, "1")[0]


def test_the_first_node_of_a_mesh_may_wait_long_for_the_second():
    network = private("line:3")
    for name in "012":
        network.kill(name)
    for name, join_by in ("0", 1000), ("1", 5000), ("2", 5000):
        start_with(network, name, network.members.invite(network.node(name), join_by)())
        set_date(network, 2000, name)
        network.run_for(3)
    assert network.deliver([("2", "0")])[0].delivered


@pytest.mark.parametrize("used", [False, True])
def test_an_invitation_is_withdrawn(used):
    network = private("line:2")
    membership = network.members.invite(network.node("1"))()
    network.kill("1", carrier=True)
    if used:
        start_with(network, "1", membership)
        network.converge()
    network.members.revoke(membership.certificate._replace(key=b""))
    network.spread("0")
    start_with(network, "1", membership)
    network.run_for(3)
    assert (neighbours(network, "0"), objection(network, "1")) == ([], "has been revoked")


def test_a_right_ends_everywhere_though_its_member_will_not_hear_of_it():
    network = private("line:3", {"2": {"announce": ["10.2.0.0/16"]}})
    tap, packet = Tap(network), udp("10.2.0.1", "10.0.0.1", b"from the LAN")
    network.change_member("0", "0", prefixes=(parse_prefix("10.0.0.0/16"),))
    network.configure("0", announce=["10.0.0.0/16"])
    network.run_for(2)
    send(network, "2", packet)
    router(network, "2").roster.learn = lambda *_, **__: None
    journeys = stream(network, "2", "0", 2)
    network.change_member("2", "0", prefixes=())
    network.run_for(10)
    send(network, "2", packet)
    assert tap.at("0", b"from the LAN") == 1
    assert parse_prefix("10.2.0.0/16") not in router(network, "0").prefixes.routes.table.prefixes
    assert all(journey.delivered for journey in journeys)
    assert network.router_counters()["links_lost"] == 0


@pytest.mark.parametrize("link", [LinkSpec(), LOSSY], ids=["clean", "lossy"])
def test_a_member_that_was_off_until_after_its_last_day_is_renewed(link):
    network = private("line:3", link=link)
    network.change_member("2", "2", expires=1000)
    network.run_for(5)
    network.kill("2")
    network.change_member("2", "0", expires=9000, groups=("admins",))
    network.run_for(5)
    network.restart("2")
    set_date(network, 2000, *"012")
    network.run_for(20)
    assert (own(network, "2").groups, neighbours(network, "2")) == (("admins",), ["1"])


@pytest.mark.parametrize("recovers", [False, True])
def test_rotations_lose_no_packet_and_end_what_the_old_key_signs(recovers):
    network = private("grid:3x3")
    network.reinvite("8")
    for number in range(200):  # Several pages.
        network.members.admit(Node(f"idle{number}", number + 1, "", network.settings, ()))
    network.converge()
    thief, lost = copy.copy(network.members), network.router_counters()["links_lost"]
    thief.issued = {}
    journeys = stream(network, "0", "8", 3)
    for told in "08":
        network.run_for(1)
        network.rotate(told, recovers)
        network.change_member("4", told, groups=("new",))
    network.run_for(2)
    assert all(journey.delivered for journey in journeys)
    assert network.router_counters()["links_lost"] == lost
    thief.rotate()
    for statement in thief.register.everything()[:1]:
        with network.acting("0") as (one, now), pytest.raises(ForgedError):
            one.statements.add([statement], now)
    start_with(network, "2", copy.copy(thief).admit(network.node("2")))
    network.run_for(5)
    assert neighbours(network, "2") == []


@pytest.mark.parametrize("link", [LinkSpec(), LOSSY], ids=["clean", "lossy"])
def test_a_node_that_missed_rotations_catches_up_from_one_that_came_after_them(link):
    network = private("line:3", link=link)
    network.kill("2")
    network.kill("1")
    for _ in range(MAX_STEPS):
        network.rotate("0")
    start_with(network, "1", network.members.admit(network.node("1")))
    network.converge()
    network.run_for(5)
    network.restart("2")
    network.run_for(30)
    assert neighbours(network, "1") == ["0", "2"]
    assert router(network, "2").roster.register.anchor == network.members.register.trust


@pytest.mark.parametrize("deed", ["rotates", "revokes", "changes"])
def test_the_recovery_key_takes_the_mesh_back(deed):
    network = private("line:4")
    for number in range(400):
        network.members.admit(Node(f"idle{number}", number + 1, "", network.settings, ()))
    network.revoke("3", "0")
    owner, members = network.members, [own(network, name) for name in "012"]
    network.members = thief = copy.copy(owner)
    thief.register, thief.issued = copy.deepcopy(owner.register), {}
    thief._recovery = Authority(bytes(32))
    for member in members:
        if deed == "revokes":
            thief.revoke(member)
        elif deed == "changes":
            thief.change(member, groups=("stolen",))
    for _ in range(3 * (deed != "revokes")):
        thief.rotate()
    for name in "012":
        network.spread(name)
    network.run_for(5)
    network.members = owner
    network.rotate("0", recovers=True)
    network.run_for(60)
    assert [neighbours(network, name) for name in "013"] == [["1"], ["0", "2"], []]
    assert [own(network, name) for name in "012"] == members
    assert network.deliver([("0", "2")])[0].delivered


@pytest.mark.parametrize("beside", ["0", "1", "2"])
def test_the_later_of_two_nodes_with_one_membership_stands_aside_until_the_other_goes(beside):
    network = private("line:4")
    network.run_for(10)
    network.deliver([("0", "3")])
    twin = network.add_node("twin")
    start_with(network, "twin", network.node("3").membership)
    network.add_link("twin", beside)
    network.run_for(5)
    journeys = stream(network, "0", "3", 90)
    network.run_for(92)
    assert all(j.delivered and [d.node for d in j.deliveries] == ["3"] for j in journeys)
    states = [router(network, name).status() for name in ("3", "twin")]
    assert [(s["clones"], s["stands_aside"], s["neighbours"]) for s in states] == [
        (["twin"], False, 1),
        (["3"], True, 1),
    ]
    network.kill("3")
    network.run_for(120)
    assert network.deliver([("0", twin.name)])[0].delivered
