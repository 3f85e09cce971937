"""Draws the pictures of docs/concepts.md from a simulated mesh: `python scripts/concepts.py`."""

from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from genroutd.core.addresses import chromosome
from genroutd.core.base.settings import Settings
from genroutd.sim.build import build_network
from genroutd.sim.network import Network
from genroutd.view.picture import FAINT, INK, WAY
from genroutd.view.plots import PALETTE, plot_file
from genroutd.view.sampling import sample_network
from genroutd.view.scoring import Scorer

PLACES = {"A": (0, 1), "B": (1, 1), "C": (2, 1), "D": (0, 0), "E": (1, 0), "F": (2, 0)}
LINKS = ["AB", "BC", "AD", "BE", "CF", "DE", "EF"]
SETTINGS = Settings(chromosomes=2, carried=2)
SEED, SOURCE, TARGET, CUT = 0, "D", "C", "BC"

Tree = dict[str, list[int]]  # Each node's chromosome.


class Story(NamedTuple):
    trees: list[Tree]
    scores: dict[str, Any]
    way: list[str]
    repaired: Tree


def trees_of(network: Network) -> list[Tree]:
    addresses = {node.name: node.address for node in sample_network(network).nodes}
    return [
        {name: chromosome.digits(own.chromosomes[index]) for name, own in addresses.items()}
        for index in range(SETTINGS.chromosomes)
    ]


def story(seed: int = SEED) -> Story:
    network = build_network(nx.Graph(map(tuple, LINKS)), SETTINGS, seed=seed)
    network.converge()
    network.run_for(5)
    sample, scorer, trees = sample_network(network), Scorer(SETTINGS), trees_of(network)
    scores = scorer.scores(scorer.distances(sample))[sample.places[TARGET]]
    (journey,) = network.deliver([(SOURCE, TARGET)])
    way = [visit.node for visit in journey.way()]
    network.cut(*CUT)
    network.run_for(5)
    return Story(trees, dict(zip(sample.places, scores, strict=True)), way, trees_of(network)[0])


def spell(steps: list[int]) -> str:
    return ".".join(map(str, steps)) or "founder"


def draw(axes: Any, title: str, labels: dict[str, str], bold: list[str], colour: str) -> None:
    for link in LINKS:
        on = link in bold or link[::-1] in bold
        ends = zip(*map(PLACES.get, link), strict=True)
        axes.plot(*ends, color=colour if on else FAINT, linewidth=4 if on else 1.2)
    for name, (x, y) in PLACES.items():
        axes.scatter(x, y, s=520, color="white", edgecolors=INK, zorder=3)
        axes.text(x, y, name, ha="center", va="center", weight="bold", size=12)
        axes.text(x, 1.27 if y else -0.27, labels[name], ha="center", va="center", size=11)
    axes.set(title=title, xlim=(-0.4, 2.4), ylim=(-0.45, 1.45), aspect="equal")
    axes.axis("off")


def draw_tree(axes: Any, title: str, tree: Tree, colour: str) -> None:
    named = {tuple(steps): name for name, steps in tree.items()}
    branches = [name + named[tuple(steps[:-1])] for name, steps in tree.items() if steps]
    draw(axes, title, {name: spell(steps) for name, steps in tree.items()}, branches, colour)


def main(images: Path) -> None:
    trees, scores, way, repaired = story()
    with plot_file(images / "addresses.png", (7.2, 2.9)) as figure:
        for index, axes in enumerate(figure.subplots(1, 2)):
            draw_tree(axes, f"Chromosome {index}", trees[index], PALETTE[2 * index])
    with plot_file(images / "packet.png", (3.6, 2.9)) as figure:
        labels = {name: f"{score:g}" for name, score in scores.items()}
        hops = list(map("".join, nx.utils.pairwise(way)))
        draw(figure.subplots(), f"Distances to {TARGET}", labels, hops, WAY)
    with plot_file(images / "repair.png", (7.2, 2.9)) as figure:
        before, after = figure.subplots(1, 2)
        draw_tree(before, "Chromosome 0, before", trees[0], PALETTE[0])
        draw_tree(after, f"After the link from {CUT[0]} to {CUT[1]} fails", repaired, PALETTE[0])
        middle = (sum(axis) / 2 for axis in zip(*map(PLACES.get, CUT), strict=True))
        after.scatter(*middle, marker="x", s=160, linewidths=3, color=WAY, zorder=4)


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "docs" / "images")
