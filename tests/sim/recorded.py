"""Fault schedules that are written out, so that they stay the same when the generator changes."""

import ast
import tomllib
from pathlib import Path

from genroutd.sim.links import LinkSpec
from genroutd.sim.schedules import Schedule, Step

TABLES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())


def recorded_schedule(seed, private=False):
    table = TABLES[str(seed)]
    return Schedule(
        seed,
        links=tuple(tuple(link.split("-")) for link in table["links"].split()),
        link=LinkSpec(**table["link"]),
        radio=table.get("radio", False),
        keyed=table.get("keyed", False),
        steps=tuple(read_step(*words) for words in entries(table["steps"])),
        losses=tuple((a, b, float(loss)) for a, b, loss in entries(table.get("losses", ""))),
        private=private,
    )


def entries(text):
    return [entry.split() for entry in text.split(";") if entry.strip()]


def read_step(at_s, method, *words):
    nodes = tuple(word for word in words if "=" not in word)
    options = (word.split("=") for word in words if "=" in word)
    return Step(float(at_s), method, nodes, {key: ast.literal_eval(text) for key, text in options})
