"""The example of docs/concepts.md is what the routers do."""

import runpy
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "scripts" / "concepts.py"


def test_the_six_nodes_have_the_addresses_that_the_page_gives(tmp_path):
    script = runpy.run_path(str(SCRIPT))
    (first, second), scores, way, repaired = script["story"]()
    assert (first["A"], first["C"], first["F"], second["C"]) == ([], [0, 1], [0, 2, 2], [0])
    assert [scores[node] for node in way] == [3, 2, 1, 0]
    assert repaired == first | {"C": [0, 2, 2, 1]}
    script["main"](tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 3
