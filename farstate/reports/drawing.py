"""The look of every figure. Only this package's figure modules import matplotlib."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from farstate.reports.meanwhile import meanwhile

# Okabe and Ito's colours, which stay apart for the colour-blind. Markers do the same in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PX"
_DPI = 200
_WIDTH = 6.6  # inches: the text of a two-column page

matplotlib.rcParams.update(
    {
        "text.parse_math": False,  # users' names stay text
        "font.size": 9,
        "axes.titlesize": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "grid.color": "#e6e6e6",
        "grid.linewidth": 0.6,
        "lines.linewidth": 1.2,
        "lines.markersize": 4.5,
        "legend.frameon": False,
        "pdf.fonttype": 42,
        "svg.hashsalt": "farstate",
    }
)


@dataclass(frozen=True)
class Drawing:
    name: str
    caption: str
    figure: Figure


def save(drawings: Sequence[Drawing], folder: Path) -> None:
    """As PNG, SVG and PDF. The last takes as long as the other two, most of it in embedding the font."""

    def write_pdfs() -> None:
        for each in drawings:
            each.figure.savefig(folder / f"{each.name}.pdf", metadata={"CreationDate": None})

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a glyph that the font lacks
        for each in drawings:
            _settle(each.figure)
        with meanwhile(write_pdfs):
            for each in drawings:
                each.figure.savefig(folder / f"{each.name}.png", dpi=_DPI, pil_kwargs={"compress_level": 3})
                each.figure.savefig(folder / f"{each.name}.svg", metadata={"Date": None})


def _settle(figure: Figure) -> None:
    """Work out the layout once. With any layout engine, even "none", each saving draws the figure twice."""
    figure.set_dpi(_DPI)
    FigureCanvasAgg(figure)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def panels(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure((_WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)


def styles() -> Iterator[tuple[str, str]]:
    """A colour and a marker for each series."""
    return zip(itertools.cycle(COLOURS), itertools.cycle(_MARKERS), strict=False)


def legend(figure: Figure, entries: Sequence[tuple[Any, str]]) -> None:
    handles, labels = zip(*entries, strict=True)
    most = max(int(90 / (max(map(len, labels)) + 8)), 1)
    rows = -(-len(labels) // most)
    figure.set_figheight(figure.get_figheight() + 0.19 * rows)
    made = figure.legend(
        handles, ["."] * len(labels), loc="outside upper center", ncols=-(-len(labels) // rows)
    )
    for text, label in zip(made.get_texts(), labels, strict=True):  # given at first, "_name" would be hidden
        text.set_text(label)


def fit_scale(axes: Axes, which: str, values: Iterable[float | None]) -> None:
    """Logarithmic if the values span more than a factor of 20."""
    known = [value for value in values if value is not None]
    if not known or min(known) <= 0 or max(known) < 20 * min(known):
        return
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(known) < 300 * min(known) else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
