import pytest

from genroutd.core.base.settings import Settings
from genroutd.wire.packet import REDIRECTED
from tests.core.streams import both_schemes, freeze, path, status, stream
from tests.sim.networks import all_pairs, network_of


def test_epochs_by_period_lose_no_packet():
    network = network_of("grid:3x3", scheme="drift", epoch_period=0.3)
    journeys = stream(network, "0", "8", 4)
    network.run_for(0.1)
    assert status(network, "0")["counters"]["epochs"] > 6
    assert all(len(journey.deliveries) == 1 for journey in journeys)
    assert len(network.nodes["4"].router.views.by_tag) == 4


def test_chromosomes_survive_an_epoch_with_no_change():
    network = network_of("grid:4x4", scheme="drift", epoch_period=5)
    before = {name: status(network, name) for name in network.nodes}
    network.run_for(7)
    for name, old in before.items():
        assert status(network, name)["epoch"] > old["epoch"]
        assert status(network, name)["address"]["chromosomes"] == old["address"]["chromosomes"]


@pytest.mark.parametrize(("epochs_later", "lookups"), [(2, 0), (5, 1)])
def test_an_old_address_leads_to_the_new_one_for_k_epochs(epochs_later, lookups):
    network = network_of("line:5", scheme="drift", epoch_period=5)
    path(network, "0", "4")
    epoch = status(network, "0")["epoch"]
    assert network.run_until(lambda: status(network, "0")["epoch"] == epoch + epochs_later)
    before = status(network, "0")["counters"]["lookups"]
    assert path(network, "0", "4") == list("01234")
    network.run_for(1)
    assert status(network, "0")["counters"]["lookups"] - before == lookups


def test_a_new_node_is_reachable_with_no_epoch():
    network = network_of("line:4", scheme="drift")
    freeze(network)
    epoch = status(network, "0")["epoch"]
    network.add_node("new")
    network.add_link("3", "new")
    network.run_for(0.1)
    assert path(network, "0", "new") == ["0", "1", "2", "3", "new"]
    assert status(network, "new")["epoch"] == epoch


@pytest.mark.parametrize("carrier", [True, False])
def test_halves_work_alone_and_together_whatever_their_epochs(carrier):
    network = network_of("line:8", scheme="drift")
    network.cut("3", "4", carrier=carrier)
    for _ in range(2):
        network.restart("7")
        network.converge()
    assert status(network, "7")["epoch"] > status(network, "0")["epoch"]
    assert all(journey.delivered for journey in network.deliver(all_pairs(network)))
    network.heal("3", "4")
    assert network.converge() < 3
    assert all(journey.delivered for journey in network.deliver(all_pairs(network)))


@both_schemes
@pytest.mark.parametrize("keep_state", [True, False])
def test_a_restarted_node_is_back_at_once(scheme, keep_state):
    network = network_of("grid:3x3", scheme=scheme)
    path(network, "0", "8")
    network.restart("8", keep_state)
    network.run_for(0.5)
    (journey,) = network.deliver([("0", "8")])
    assert journey.delay_s < 0.1


def test_a_jump_of_the_clock_breaks_nothing():
    network = network_of("line:3")
    journeys = stream(network, "0", "2", 0.5)
    network.shift_clock("1", 86_400)
    journeys += stream(network, "0", "2", 3)
    network.run_for(0.1)
    assert all(journey.delivered for journey in journeys)
    assert network.router_counters()["links_lost"] == 0


@both_schemes
def test_a_moved_node_is_found_through_its_old_neighbour(scheme):
    network = network_of([*zip("abcde", "bcdef", strict=True), ("c", "m")], scheme=scheme)
    path(network, "a", "m")
    network.run_for(5)
    network.add_link("f", "m")
    network.remove_link("c", "m")
    network.converge()
    network.run_for(0.1)
    (journey,) = network.deliver([("a", "m")])
    assert journey.flags & REDIRECTED
    assert journey.path == list("abcdefm")
    assert network.router_counters()["packets_parked"] == 0


@both_schemes
def test_a_roaming_node_moves_its_pattern_and_causes_no_epoch(scheme):
    links = [*zip("abcde", "bcdef", strict=True), ("b", "m")]
    roaming = {"m": Settings(scheme=scheme, roaming=True)}
    network = network_of(links, radio=True, scheme=scheme, node_settings=roaming)
    epoch = status(network, "a")["epoch"]
    journeys = stream(network, "a", "m", 1, interval=0.1)
    network.add_link("e", "m")
    network.run_for(2.5)
    network.remove_link("b", "m")
    journeys += stream(network, "a", "m", 3, interval=0.1)
    assert all(journey.delivered for journey in journeys)
    assert journeys[-1].path == list("abcdem") and not journeys[-1].flags & REDIRECTED
    assert path(network, "f", "m") == list("fem")
    assert status(network, "a")["epoch"] == epoch


@both_schemes
def test_a_permanent_node_needs_no_look_up_in_any_epoch(scheme):
    gateway = {"5": Settings(scheme=scheme, permanent=True)}
    network = network_of("line:6", scheme=scheme, epoch_period=5, node_settings=gateway)
    for _ in range(2):
        network.run_for(30)
        (journey,) = network.deliver([("0", "5")])
        assert journey.delay_s == pytest.approx(0.005)


@pytest.mark.parametrize("beside", ["0", "1", "4"])
def test_clones_report_each_other_by_name(beside):
    network = network_of("line:5")
    network.add_node("copy", node_id=network.nodes["0"].node_id)
    network.add_link(beside, "copy")
    network.run_for(5)
    assert (status(network, "0")["clones"], status(network, "copy")["clones"]) == (["copy"], ["0"])
    assert any(log.warning and "'copy'" in log.text for log in network.nodes["0"].logs)
    network.kill("copy")
    network.run_for(60)
    assert status(network, "0")["clones"] == []


def test_an_epoch_waits_out_a_slow_failure_elsewhere():
    network = network_of("ring:8", scheme="drift")
    network.shape("4", "5", delay_s=0.1)
    stream(network, "4", "5", 3, interval=0.1)
    network.converge()
    network.cut("4", "5", carrier=False)
    network.cut("2", "3", carrier=False)
    network.restart("0")
    assert network.converge() > 3
    assert network.router_counters()["epochs_stalled"] == 0


def test_an_epoch_whose_leader_dies_is_replaced():
    network = network_of("line:6", scheme="drift")
    network.cut("4", "5")
    assert network.run_until(lambda: network.nodes["1"].router.upkeep.wave.label.number == 2)
    network.kill("4", carrier=True)
    assert network.converge() < 3
    assert path(network, "0", "3") == list("0123")
