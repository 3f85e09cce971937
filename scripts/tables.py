"""Regenerates the simulated tables in docs/, and marks each with the command that made it.

A page holds a table between `<!-- table: NAME -->` and `<!-- end -->`. Each is saved as soon as it
is made. All of them take about two hours of CPU time, shared among the cores.
"""

import argparse
import functools
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from table_recipes import MAPS, TABLES, Table

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"<!-- table: (\S+) -->\n(.*?)<!-- end -->\n", re.DOTALL)


def caption(table: Table) -> str:
    return f"Made by `genroutd {table.command}`."


def render(table: Table, maps: dict[str, Path]) -> str:
    def run(**words: str) -> Any:
        command = (words.get(word, word) for word in table.command.split())
        return output_of(*(str(maps.get(word, word)) for word in command))

    rows = [table.heading, ["---"] * len(table.heading), *table.rows(run)]
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([*lines, "", caption(table), ""])


@functools.cache
def output_of(*arguments: str) -> Any:
    print("genroutd", *arguments, file=sys.stderr)
    command = sys.executable, "-m", "genroutd", *arguments, "--json"
    with tempfile.TemporaryDirectory() as folder:  # A sweep resumes from what it finds there.
        done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit("tables: that command failed")
    return json.loads(done.stdout)


def find_maps(names: set[str], folder: Path | None) -> dict[str, Path]:
    if names and not folder:
        sys.exit(f"tables: give --maps, a folder that has {', '.join(sorted(names))}")
    found = {name: next(folder.resolve().rglob(name), None) for name in names if folder}
    if missing := sorted(name for name, path in found.items() if not path):
        sys.exit(f"tables: {folder} has no {', '.join(missing)}; docs/results.md has the sources")
    return {name: path for name, path in found.items() if path}


def save(name: str, text: str, docs: Path) -> None:
    def replaced(block: re.Match[str]) -> str:
        return f"<!-- table: {name} -->\n{text}<!-- end -->\n" if block[1] == name else block[0]

    for page in docs.glob("*.md"):
        old = page.read_text(encoding="utf-8")
        if (new := BLOCK.sub(replaced, old)) != old:
            page.write_text(new, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/tables", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"only: {', '.join(TABLES)}")
    parser.add_argument(
        "--maps", type=Path, metavar="DIR", help="holds the real maps, at any depth"
    )
    arguments = parser.parse_args()
    names = arguments.names or list(TABLES)
    if unknown := [name for name in names if name not in TABLES]:
        parser.error(f"no table is named {unknown[0]!r}")
    wanted = {one for name in names for one in TABLES[name].maps if one in MAPS}
    maps = find_maps(wanted, arguments.maps)
    for name in names:
        save(name, render(TABLES[name], maps), DOCS)


if __name__ == "__main__":
    main()
