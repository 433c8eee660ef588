"""The figure of `farstate margin`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from farstate.margins.results import Margins
from farstate.reports.drawing import COLOURS, Drawing, legend, panels


def margin_figures(result: Margins) -> Iterator[Drawing]:
    margins, entries = result["margins"], dict[str, Any]()
    columns = min(len(margins), 2)
    rows = -(-len(margins) // columns)
    figure, axes = panels(rows, columns, 0.4 + 2.2 * rows, sharey=True)
    for (fault, margin), panel in zip(margins.items(), axes, strict=False):
        level, runs, passed = np.array(
            [(each["level"], each["runs"], each["passed"]) for each in margin["tried"]]
        ).T
        scale, unit = (
            (100, "%")
            if fault == "loss"
            else (1000, "ms")
            if (margin["fails"] or level.max()) < 1
            else (1, "s")
        )
        is_whole = runs >= (every := result["runs"] - len(result["failing_seeds"]))
        few = ~is_whole & (level <= level[is_whole].max(initial=0))
        (entries[f"{every} runs"],) = panel.plot(
            scale * level[is_whole], (passed / runs)[is_whole], "o-", color=COLOURS[0]
        )
        (entries["fewer runs"],) = panel.plot(scale * level[few], (passed / runs)[few], ".", color="#999999")
        if margin["passes"] is not None:
            entries["margin"] = panel.axvline(scale * margin["passes"], color=COLOURS[2], linestyle="--")
        moment = "" if (at := margin.get("at")) is None else f" from {at:g} s"
        panel.set(xlabel=f"Added {fault}{moment} ({unit})", ylim=(-0.04, 1.04))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    for panel in axes[::columns]:
        panel.set_ylabel("Runs that pass")
    for panel in axes[len(margins) :]:
        panel.set_visible(False)
    legend(figure, [(handle, label) for label, handle in entries.items()])
    yield Drawing("margins", "The share of the runs that meet every expectation, against each fault.", figure)
