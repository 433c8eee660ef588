"""The curves of `farstate design`."""

from collections.abc import Iterator
from typing import Literal

from matplotlib.ticker import MaxNLocator

from farstate.prediction.results import Axis, Design, curve
from farstate.reports.drawing import Drawing, fit_scale, legend, panels, styles

_AXES = {"max_delay": "Buffer length, max_delay (steps)", "window": "Samples in a packet, window"}


_GAPS = "A dashed line is an upper bound. Where there is no point, it is unstable or has no prediction."
_FIGURES: tuple[tuple[str, Axis, Literal["predicted_mse", "bound_trace"], str], ...] = (
    ("error_by_max_delay", "max_delay", "predicted_mse", f"Error against buffer length. {_GAPS}"),
    ("error_by_window", "window", "predicted_mse", f"Error against window. {_GAPS}"),
    ("bound_by_window", "window", "bound_trace", "The bound on the prior covariance after any packet."),
)


def design_figures(report: Design) -> Iterator[Drawing]:
    for name, key, value, caption in _FIGURES:
        is_error = value == "predicted_mse"
        ideal = report["ideal_mse"] if is_error else report["ideal_prior_trace"]
        curves = {
            estimator: known
            for estimator, entry in report["estimators"].items()
            if len(known := [p for p in curve(entry, key) if p.get(value) is not None]) > 1
        }
        if not curves:
            continue
        figure, (axes,) = panels(1, 1, 3.2)
        entries: list[tuple[object, str]] = []
        for (estimator, points), (colour, marker) in zip(curves.items(), styles(), strict=False):
            dashed = is_error and any(point["predicted_is_bound"] for point in points)
            x, y = zip(*((point[key], point[value]) for point in points), strict=True)
            (line,) = axes.plot(x, y, "--" if dashed else "-", color=colour, marker=marker, fillstyle="none")
            line.set_markersize(
                max(8 - 3 * len(entries), 4) if len(curves) > 1 else 4.5
            )  # curves may coincide
            entries.append((line, estimator + ", at most" * dashed))
        if ideal is not None:
            entries.append((axes.axhline(ideal, color="grey", linestyle=":"), "perfect link"))
        fit_scale(axes, "y", [ideal, *(point[value] for points in curves.values() for point in points)])
        axes.set(xlabel=_AXES[key], ylabel="Mean squared error" if is_error else "Trace of M_bar")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend(figure, entries)
        yield Drawing(name, caption, figure)
