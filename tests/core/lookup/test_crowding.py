from genroutd.core.lookup import holdings
from tests.sim.networks import all_pairs, network_of


def test_a_node_with_too_many_marks_makes_no_other_unfindable(monkeypatch):
    monkeypatch.setattr(holdings, "MAX_MARKS", 100)
    network = network_of("line:7")
    for name in "06":
        with network.acting(name) as (router, _):
            marks = range(1000 * int(name), 1000 * int(name) + 500)
            router.directory.hold("crowd", frozenset(mark << 32 for mark in marks))
    network.run_for(3)
    for name, neighbour in ("a", "0"), ("b", "6"):
        network.add_node(name)
        network.add_link(name, neighbour)
    network.converge()
    assert network.router_counters()["marks_over_limit"]
    assert all(journey.delivered for journey in network.deliver([("3", "a"), ("3", "b")]))
    assert all(journey.delivered for journey in network.deliver(all_pairs(network)))
