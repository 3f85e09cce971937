"""What every plot shares: colours that colour-blind readers can tell apart, and PNG or SVG."""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from genroutd import extras
from genroutd.errors import InputError
from genroutd.outputs import write_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours. Markers differ too, for print in black and white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

_STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "font.size": 9,
    "image.cmap": "viridis",
    "legend.frameon": False,
    "savefig.dpi": 150,
    "svg.hashsalt": "genroutd",  # The same figure gives the same bytes.
    "text.parse_math": False,  # A user's name with a $ in it stays text.
}


def check_plot_format(path: str | Path) -> None:
    """Fail now, and not after a long run, if no plot can be drawn in the format of `path`."""
    path = Path(path)
    if path.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"{path}: a plot's name must end in .png or .svg")
    extras.require("matplotlib", "plot", "a plot")


@contextmanager
def plot_file(
    path: str | Path, made_by: Mapping[str, Any], size: tuple[float, float] = (7, 4)
) -> Iterator["Figure"]:
    """Give a figure of `size` inches to draw on, and then write it, with `made_by` inside."""
    check_plot_format(path)
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    with matplotlib.rc_context({**_STYLE, "axes.prop_cycle": cycler(color=PALETTE)}):
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        _label_log_axes(figure)
        kind, picture = Path(path).suffix.lower()[1:], io.BytesIO()
        undated = {"Date": None} if kind == "svg" else {}
        figure.savefig(
            picture, format=kind, metadata={"Description": json.dumps(made_by)} | undated
        )
    write_output(Path(path), picture.getvalue())


def _label_log_axes(figure: "Figure") -> None:
    """Use plain numbers, since the usual labels need the maths parser, which is off."""
    from matplotlib.ticker import FuncFormatter, LogFormatter, LogFormatterMathtext

    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_formatter(), LogFormatterMathtext):
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            if isinstance(axis.get_minor_formatter(), LogFormatterMathtext):
                axis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
