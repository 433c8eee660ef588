"""The curves of `farstate design`."""

from collections.abc import Iterator

from matplotlib.ticker import MaxNLocator

from farstate.reports.drawing import Drawing, fit_scale, legend, panels, styles
from runtime.core import Report

_AXES = {"max_delay": "Buffer length, max_delay (steps)", "window": "Samples in a packet, window"}
_ERROR = "Mean squared error"


def design_figures(report: Report) -> Iterator[Drawing]:
    gaps = "A dashed line is an upper bound. Where there is no point, it is unstable or has no prediction."
    for name, key, value, label, ideal, caption in (
        (
            "error_by_max_delay",
            "max_delay",
            "predicted_mse",
            _ERROR,
            "ideal_mse",
            f"Error against buffer length. {gaps}",
        ),
        ("error_by_window", "window", "predicted_mse", _ERROR, "ideal_mse", f"Error against window. {gaps}"),
        (
            "bound_by_window",
            "window",
            "bound_trace",
            "Trace of M_bar",
            "ideal_prior_trace",
            "The bound on the prior covariance after any packet.",
        ),
    ):
        curves = {
            estimator: known
            for estimator, entry in report["estimators"].items()
            if len(known := [p for p in entry.get(f"error_by_{key}", ()) if p.get(value) is not None]) > 1
        }
        if not curves:
            continue
        figure, (axes,) = panels(1, 1, 3.2)
        entries: list[tuple[object, str]] = []
        for (estimator, points), (colour, marker) in zip(curves.items(), styles(), strict=False):
            dashed = value == "predicted_mse" and any(point["predicted_is_bound"] for point in points)
            x, y = zip(*((point[key], point[value]) for point in points), strict=True)
            (line,) = axes.plot(x, y, "--" if dashed else "-", color=colour, marker=marker, fillstyle="none")
            line.set_markersize(
                max(8 - 3 * len(entries), 4) if len(curves) > 1 else 4.5
            )  # curves may coincide
            entries.append((line, estimator + ", at most" * dashed))
        if report[ideal] is not None:
            entries.append((axes.axhline(report[ideal], color="grey", linestyle=":"), "perfect link"))
        fit_scale(
            axes, "y", [report[ideal], *(point[value] for points in curves.values() for point in points)]
        )
        axes.set(xlabel=_AXES[key], ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend(figure, entries)
        yield Drawing(name, caption, figure)
