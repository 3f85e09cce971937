"""A packet's way, with the scores that each node chose among."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from genroutd.core.addresses.distance import Floats
from genroutd.view.sample import Sample
from genroutd.view.scoring import Scorer

MOST_OPTIONS = 12


class Decision(NamedTuple):
    """One node's part. The destination decides nothing, and has the step of the node before."""

    node: int
    step: str  # greedy, guide or recovery
    guided: bool  # Whether `distances` are along drift's guides.
    distances: Floats | None  # Of every node, by the packet's route; None if they are not known.


def explain(
    scorer: Scorer, sample: Sample, ends: tuple[int, int], way: Sequence[Decision]
) -> dict[str, Any]:
    following = [decision.node for decision in way[1:]]
    return {
        "source": ends[0],
        "target": ends[1],
        "shortest": sample.shortest(*ends),
        "hops": [
            _hop(scorer, sample, decision, chosen)
            for decision, chosen in zip(way, [*following, None], strict=False)
        ],
    }


def _hop(scorer: Scorer, sample: Sample, decision: Decision, chosen: int | None) -> dict[str, Any]:
    node, step, guided, distances = decision
    hop = {"node": node, "step": step, "guided": guided, "score": None, "options": []}
    if distances is None:
        return hop
    options: list[int] = []
    if chosen is not None:
        others = [n for n in sample.graph.adj.get(node, ()) if n != chosen]
        options = [chosen, *sorted(others, key=distances.__getitem__)][:MOST_OPTIONS]
    own, *theirs = scorer.scores(distances[[node, *options]], guided=guided)
    return hop | {"score": own, "options": list(zip(options, theirs, strict=True))}
