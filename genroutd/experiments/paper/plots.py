"""The paper's figures beside ours, row by row."""

from typing import TYPE_CHECKING, Any

from genroutd.experiments.spread import draw_spreads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A series keeps its colour in every panel.
SERIES = ("drift", "lineage", "drift, bare genes", "drift, genes in real datagrams")
CONVERGENCE = (
    ("drift", "convergence_ms", 0),
    ("lineage", "convergence_ms", 1),
    ("drift", "bare_genes_ms", 2),
    ("drift", "real_genes_ms", 3),
)
UNDELIVERED = (("drift", "undelivered", 0), ("lineage", "undelivered", 1))
EFFICIENCY = (("drift", "efficiency", 0), ("lineage", "efficiency", 1))
OVERHEAD = (
    ("drift", "overhead_bytes_s", 0),
    ("lineage", "overhead_bytes_s", 1),
    ("drift", "bare_overhead_bytes_s", 2),
)
PANELS = (
    ("table1", "convergence (ms)", "log", CONVERGENCE),
    ("table1", "efficiency of delivered packets", "linear", EFFICIENCY),
    ("table1", "undelivered (share)", "linear", UNDELIVERED),
    ("table2", "convergence (ms)", "log", CONVERGENCE),
    ("table2", "overhead a link (bytes/s)", "log", OVERHEAD),
    ("table2", "undelivered (share)", "linear", UNDELIVERED),
)


def draw_tables(result: dict[str, Any], figure: "Figure") -> None:
    for axes, (table, title, scale, series) in zip(figure.subplots(2, 3).flat, PANELS, strict=True):
        rows = result[table]
        places = range(1, len(rows) + 1)
        # The paper promises delivery, so its undelivered share is 0.
        claims = [row["paper"].get(series[0][1], 0) for row in rows]
        axes.plot(places, claims, "k_", markersize=12, markeredgewidth=2, label="the paper")
        for scheme, key, colour in series:
            spreads = [row[scheme][key] for row in rows]
            draw_spreads(axes, places, spreads, colour, SERIES[colour], joined=False)
        axes.set_yscale(scale)
        axes.set_xticks(places, [str(row["nodes"]) for row in rows], fontsize=7)
        axes.set_title(f"Table {table[-1]}: {title}")
    figure.supxlabel("the paper's rows in order, by their number of nodes; bars span the seeds")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
