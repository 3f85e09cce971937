"""The benchmark and the soak, on small maps. No figure is judged here."""

import json
import shutil

import pytest

from tests.integration.mesh import GENROUTD, run

pytestmark = pytest.mark.usefixtures("lab_name")


async def bench(*words):
    return json.loads((await run(*GENROUTD, "bench", "--json", *words, timeout=180)).stdout)


async def test_a_run_is_saved_and_then_extended_with_the_peers(tmp_path):
    if not (shutil.which("babeld") and shutil.which("yggdrasil")):
        pytest.skip("needs babeld and yggdrasil")
    words = ["cold-start", "--quick", "--repeats=1", "--output", tmp_path, "--routers", "genroutd"]
    first = await bench(*words)
    second = await bench(*words, "babeld-fast", "yggdrasil")
    assert second["runs"][:1] == first["runs"]
    timed = {row["router"]: row for row in second["medians"] if row["figure"] == "cold_start_s"}
    assert set(timed) == {"genroutd", "babeld-fast", "yggdrasil"}
    assert not any(row["more_than"] for row in timed.values())
    assert json.loads((tmp_path / "results.json").read_text())["runs"] == second["runs"]


async def test_a_short_soak_causes_faults_and_ends_with_all_pairs_delivered():
    report = await bench("--soak", "--minutes=0.05", "--topology=ring:4")
    assert report["faults"] and report["answered"]
    assert (report["pairs"], report["delivered"], report["problems"]) == (12, 1, [])


async def test_a_lossy_map_and_a_slow_link_are_measured(tmp_path):
    (tmp_path / "map.csv").write_text("source,target,quality\na,b,0.95\nb,c,0.9\n")
    words = ["--quick", "--repeats=1", "--output", tmp_path, "--routers", "genroutd"]
    report = await bench("lossy-map", "slow-link", "--map", tmp_path / "map.csv", *words)
    assert "3 nodes, 2 links" in report["setup"]["lossy map"]
    figures = {row["figure"]: row["median"] for row in report["medians"]}
    assert len(figures) == 8
    assert figures["lossy_map_later_share"] and figures["slow_link_goodput_percent"]
    other = await run(*GENROUTD, "bench", "lossy-map", *words, check=False)
    assert other.returncode == 2 and "a different lossy map" in other.stderr


async def test_names_are_timed(tmp_path):
    report = await bench("names", "--quick", "--repeats=1", "--output", tmp_path)
    figures = {row["figure"]: row["median"] for row in report["medians"]}
    # A figure is noted only if the answer was the right one: an address, or no such name.
    assert figures["name_ms"] > 0 and figures["unknown_name_s"] > 0


async def test_links_up_can_time_the_sample_alone(tmp_path):
    words = ["--quick", "--repeats=1", "--output", tmp_path, "--routers", "genroutd"]
    report = await bench("links-up", "--sample-only", *words)
    assert [row["figure"] for row in report["medians"]] == ["links_up_sample_s"]
