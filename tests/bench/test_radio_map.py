import json

import pytest

from genroutd.bench import radio_map
from genroutd.errors import InputError
from genroutd.topology.best_paths import sound_graph


def written(tmp_path, *links):
    keys = ("source", "target", "type", "source_tq", "target_tq")
    path = tmp_path / "town.json"
    path.write_text(json.dumps({"links": [dict(zip(keys, link, strict=True)) for link in links]}))
    return str(path)


def test_the_largest_wifi_part_is_taken_with_each_ways_loss(tmp_path):
    wifi = [(a, b, "wifi", 0.75, 1) for a, b in ((1, 2), (2, 3), (4, 5))]
    graph = radio_map.read(written(tmp_path, *wifi, (3, 4, "vpn", 1, 1), (1, 2, "vpn", 1, 1)))
    assert sorted(graph) == ["1", "2", "3"]
    assert graph.edges["1", "2"]["loss_from"] == {"1": 0.25, "2": 0}


def test_a_map_without_wifi_links_is_taken_whole(tmp_path):
    assert len(radio_map.read(written(tmp_path, (1, 2, "", 0.9, 1), (2, 3, "vpn", 1, 1)))) == 3


def test_a_map_without_a_usable_pair_is_refused(tmp_path):
    with pytest.raises(InputError, match="no pair"):
        radio_map.read(written(tmp_path, (1, 2, "wifi", 0.5, 0.5)))


def test_the_generated_map_is_always_the_same_and_has_hopeless_links():
    graph = radio_map.generated(60)
    assert radio_map.describe(graph) == radio_map.describe(radio_map.generated(60))
    assert 0 < len(graph.edges) - len(sound_graph(graph).edges) < len(graph.edges) / 5
