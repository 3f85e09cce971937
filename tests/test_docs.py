"""The manual stays complete, and what it points to exists."""

import importlib
import re
import runpy
from pathlib import Path

import pytest

from genroutd.bench import methods
from genroutd.bench.catalogue import MEASURES
from genroutd.bench.routers import ROUTERS
from genroutd.daemon.reports.counters import MEANINGS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md")])
# Figures of real daemons, which the benchmark makes, and the layouts of datagrams.
MEASURED = {"README.md", "performance.md", "protocol.md"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_reference_has_every_command_flag_and_setting(monkeypatch):
    monkeypatch.delenv("GENROUTD_SOCKET", raising=False)
    current = runpy.run_path(str(ROOT / "scripts" / "reference.py"))["reference"]()
    advice = "run: python scripts/reference.py > docs/reference.md"
    assert (DOCS / "reference.md").read_text() == current, advice


def test_every_measure_and_router_of_the_benchmark_has_its_method():
    assert set(", ".join(methods.METHODS).split(", ")) == set(MEASURES)
    assert set(methods.SET_UPS) == set(ROUTERS)


def test_every_counter_is_explained():
    packages = [ROOT / "genroutd" / name for name in ("core", "daemon", "wire")]
    files = [file for package in packages for file in package.rglob("*.py")]
    source = "".join(file.read_text() for file in files if file.name != "counters.py")
    counters = set(re.findall(r'counter(?:s\[|s, | = )"(\w+)"', source))
    assert len(counters) > 50
    assert counters <= MEANINGS.keys()
    assert [name for name in MEANINGS if not re.search(rf"\b{name}\b", source)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.fixture
def tables(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("tables")


def test_every_simulated_table_is_made_by_a_command_that_it_names(tables):
    blocks = dict(block for page in PAGES for block in tables.BLOCK.findall(page.read_text()))
    assert blocks.keys() == tables.TABLES.keys()
    for name, text in blocks.items():
        assert text.startswith(f"| {' | '.join(tables.TABLES[name].heading)} |\n"), name
        assert text.endswith(tables.caption(tables.TABLES[name]) + "\n"), name
        if maps := tables.TABLES[name].maps:
            rows = re.findall(r"^\| (.*?) \|", text, re.MULTILINE)[2:]
            assert rows == [tables.MAPS.get(one, f"`{one}`") for one in maps], name


@pytest.mark.parametrize("page", [p for p in PAGES if p.name not in MEASURED], ids=lambda p: p.name)
def test_no_table_of_figures_lacks_a_command(page, tables):
    two_figures = r"^\|.*\| [\d.,%]+ \|(?:.*\|)? [\d.,%]+ \|.*"
    assert re.findall(two_figures, tables.BLOCK.sub("", page.read_text()), re.MULTILINE) == []


@pytest.mark.parametrize("name", ["lifetime", "flow"])
def test_a_quick_table_is_what_its_command_gives_today(name, tables, tmp_path):
    (tmp_path / "page.md").write_text(f"<!-- table: {name} -->\nold\n<!-- end -->\n")
    tables.save(name, tables.render(tables.TABLES[name], {}), tmp_path)
    assert (tmp_path / "page.md").read_text() in (DOCS / "appendices.md").read_text()


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in DOCS.glob("*.md") if f"docs/{page.name}" not in readme] == []


def test_the_papers_table_names_real_modules_and_tests():
    rows = re.findall(r"^\|.*\|.*\| (`.*) \| (`.*) \|$", (DOCS / "paper.md").read_text(), re.M)
    assert len(rows) > 20
    for modules, tests in rows:
        for folder, cell in (("genroutd", modules), ("tests", tests)):
            for path in re.findall(r"`(.*?)`", cell):
                assert (ROOT / folder / path).is_file(), path


def test_the_architecture_names_every_folder_of_the_core_and_the_daemon():
    named = set(re.findall(r"(\w+)/", (DOCS / "architecture.md").read_text()))
    packages = [ROOT / "genroutd" / name for name in ("core", "daemon")]
    folders = {file.parent.name for package in packages for file in package.rglob("__init__.py")}
    assert folders - named == set()
