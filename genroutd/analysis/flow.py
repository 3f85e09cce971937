"""Appendix B: the similarity of two nodes, estimated from the maximum flow between them."""

import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx


class Sample(NamedTuple):
    hops: int
    weight: float  # The paper's sum, before it is divided by kappa.
    similarity: float


def mean_degree(graph: "nx.Graph[str]") -> float:
    return 2 * graph.number_of_edges() / len(graph)


def flow_weight(graph: "nx.Graph[str]", a: str, b: str) -> float:
    """Sum flow / degree^length over the paths of a maximum flow, each link carrying one unit."""
    degree = mean_degree(graph)
    return float(sum(degree ** -(len(path) - 1) for path in nx.edge_disjoint_paths(graph, a, b)))


def compare(samples: Sequence[Sample], chance: float, degree: float) -> dict[str, Any]:
    """Fit kappa, which the paper leaves open, to what similarity there is above `chance`."""
    squares = sum(sample.weight**2 for sample in samples)
    scale = sum(s.weight * (s.similarity - chance) for s in samples) / squares if squares else 0
    rows = []
    for hops in sorted({sample.hops for sample in samples}):
        group = [sample for sample in samples if sample.hops == hops]
        rows.append(
            {
                "hops": hops,
                "pairs": len(group),
                "paper": round(chance + scale * statistics.fmean(s.weight for s in group), 2),
                "measured": round(statistics.fmean(s.similarity for s in group), 2),
            }
        )
    measured = [sample.similarity for sample in samples]
    return {
        "kappa": float(f"{1 / scale:.4g}") if scale > 0 else None,
        "mean_degree": round(degree, 3),
        "chance_similarity": round(chance, 3),
        "correlation": _correlation([sample.weight for sample in samples], measured),
        "hops_correlation": _correlation([-sample.hops for sample in samples], measured),
        "rows": rows,
    }


def _correlation(estimates: Sequence[float], measured: Sequence[float]) -> float | None:
    if len(set(estimates)) < 2 or len(set(measured)) < 2:
        return None
    return round(statistics.correlation(estimates, measured), 3)
