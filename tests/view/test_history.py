import json

from genroutd.view import history
from genroutd.view.history import History
from genroutd.view.sample import Trip
from genroutd.view.sampling import sample_network
from genroutd.view.scoring import Scorer
from tests.sim.networks import network_of


def test_a_reader_gets_each_part_once_and_old_frames_go(monkeypatch):
    monkeypatch.setattr(history, "MOST_FRAMES", 3)
    network = network_of("ring:4")
    kept = History(Scorer(network.settings))
    for _ in range(5):
        kept.add(sample_network(network))
    everything, news = json.loads(kept.since(-1)), json.loads(kept.since(3))
    assert [frame["number"] for frame in everything["frames"]] == [2, 3, 4]
    assert (everything["oldest"], len(everything["parts"])) == (2, 2)
    assert (len(news["frames"]), news["parts"]) == (1, {})

    network.cut("0", "1")
    network.converge()
    kept.add(sample_network(network), [Trip((0, 3, 2, 1), 2), Trip(None, 1)])
    news = json.loads(kept.since(4))
    (frame,) = news["frames"]
    assert news["parts"][str(frame["addresses"])]["scores"][0] == [0, 3, 2, 1]
    assert [frame[key] for key in ("sent", "delivered", "hops", "shortest_hops")] == [2, 1, 3, 2]
    assert frame["genes"] > 0
