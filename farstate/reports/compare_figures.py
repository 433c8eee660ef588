"""The figures of an experiment."""

import copy
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from farstate.experiments.results import Comparison, Label, Row, figure_of
from farstate.reports.drawing import COLOURS, Drawing, fit_scale, legend, panels, styles
from farstate.scenario.document import value_text
from runtime.units import TIME_UNITS, quantity

_ERROR = "Mean squared error"
_COST = "Mean cost of control"
_LOADS = "bytes_per_second", "packets_per_second"
_BARS = "Bars are 95% intervals."
_MOST_SERIES, _MOST_GROUPS = 21, 12
Series = dict[str, list[Row]]


def compare_figures(result: Comparison, labels: Mapping[str, str]) -> Iterator[Drawing]:
    """The first key that all variants sweep is the axis. Each value of the others gets its own figures."""
    if result["choose"]:
        yield from _frontier(result, labels)
    yield from _passing(result["results"], labels)
    rows = [row for row in result["results"] if figure_of(row, result["score"]) is not None]
    failed, quantity_drawn = len(rows) < len(result["results"]), _ERROR
    if result["score"] == "cost":
        rows, quantity_drawn = _costs_as_errors(rows), _COST
    others = [key for key in rows[0]["sweep"] if all(key in row["sweep"] for row in rows)][1:] if rows else []
    groups: Series = {}
    for row in rows:
        title = ", ".join(f"{labels.get(key, key)} = {value_text(row['sweep'][key])}" for key in others)
        groups.setdefault(title, []).append(
            {**row, "sweep": {k: v for k, v in row["sweep"].items() if k not in others}}
        )
    gaps = " Points whose runs failed are left out." * failed
    gaps += f" Only {_MOST_GROUPS} of {len(groups)} such figures are drawn." * (len(groups) > _MOST_GROUPS)
    for number, (title, group) in enumerate(list(groups.items())[:_MOST_GROUPS], start=1):
        crowded = len(_series(group, [*group[0]["sweep"]][:1], labels, None)) > _MOST_SERIES
        for drawing in _figures(group, labels, quantity_drawn):
            if title:
                drawing.figure.supxlabel(textwrap.fill(title, 90), fontsize=9)
            caption = drawing.caption + gaps + f" At most {_MOST_SERIES} series are drawn." * crowded
            yield Drawing(drawing.name + f"-{number}" * bool(title), caption, drawing.figure)


def _costs_as_errors(rows: Sequence[Row]) -> list[Row]:
    """One row for each case, with its cost where the figures look for the error."""
    cases: dict[tuple[str, str], Row] = {}
    for row in map(copy.copy, rows):
        row["mse"], row["mse_low"], row["mse_high"] = row["cost"], row["cost_low"], row["cost_high"]
        row["predicted_mse"], row["predicted_is_bound"] = row["predicted_cost"], False
        cases.setdefault((row["variant"], str(row["sweep"])), row)
    return list(cases.values())


def _figures(rows: Sequence[Row], labels: Mapping[str, str], what: str) -> Iterator[Drawing]:
    keys = list(dict.fromkeys(key for row in rows for key in row["sweep"]))
    shared = [key for key in keys if all(key in row["sweep"] for row in rows)]
    if shared:
        key, series = shared[0], _series(rows, shared[:1], labels)
        if any("within_bound" in row for row in rows):
            yield _guarantee(series, key, labels.get(key, key))
        if len({row["mse"] for row in rows}) > 1:
            yield _sweep(series, key, labels.get(key, key), what)
    series = _series(rows, keys, labels)
    rates = [_column(each, "bytes_per_second") for each in series.values()]
    if rows and not keys:
        yield _side_by_side(rows, what)
    elif rows and (not shared or any(each.max() > 1.05 * each.min() for each in rates)):
        yield _bandwidth(series, what)
    if not keys and (paired := [row for row in rows if row["difference_low"] is not None]):
        yield _differences(paired, rows, what)


def _name(row: Label, rows: Sequence[Row]) -> str:
    variants = {other["variant"] for other in rows}
    several = len({other["estimator"] for other in rows if other["variant"] == row["variant"]}) > 1
    if len(variants) == 1:
        return str(row["estimator"] or row["variant"])
    return f"{row['variant']}, {row['estimator']}" if several else str(row["variant"])


def _series(
    rows: Sequence[Row], along: Sequence[str], labels: Mapping[str, str], most: int | None = _MOST_SERIES
) -> Series:
    """Rows that differ only in the key that they run along: the first of `along` that they have."""
    series: Series = {}
    for row in rows:
        runs = next((key for key in along if key in row["sweep"]), None)
        rest = [
            f"{labels.get(key, key)} = {value_text(value)}"
            for key, value in row["sweep"].items()
            if key != runs
        ]
        series.setdefault(", ".join([_name(row, rows), *rest]), []).append(row)
    return dict(list(series.items())[:most])


def _measured(
    axes: Axes, x: Sequence[float], rows: Sequence[Row], key: str, look: tuple[str, str], joined: bool
) -> Any:
    y, low, high = (_column(rows, key + end) for end in ("", "_low", "_high"))
    bars = np.nan_to_num([y - low, high - y])
    line = "-" if joined else "none"
    return axes.errorbar(
        x, y, bars, color=look[0], marker=look[1], linestyle=line, linewidth=0.8, capsize=2, fillstyle="none"
    )


def _column(rows: Sequence[Row], key: str) -> Any:
    return np.array([figure_of(row, key) for row in rows], dtype=float)


def _places(axes: Axes, series: Series, key: str, label: str) -> dict[str, float]:
    """Where each value of the sweep goes. Values that are not numbers are spaced evenly."""
    values = {value_text(row["sweep"][key]): row["sweep"][key] for rows in series.values() for row in rows}
    durations = {text: quantity(value, TIME_UNITS) for text, value in values.items()}
    if None not in durations.values() and any(isinstance(value, str) for value in values.values()):
        values, label = {text: 1000 * (seconds or 0) for text, seconds in durations.items()}, f"{label} (ms)"
    axes.set_xlabel(textwrap.fill(label, 90))
    if not all(type(value) in (int, float) for value in values.values()):
        axes.set_xticks(range(len(values)), [textwrap.fill(text, 90 // len(values) + 4) for text in values])
        axes.set_xlim(-0.5, len(values) - 0.5)
        return {text: float(place) for place, text in enumerate(values)}
    if all(type(value) is int for value in values.values()):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    ordered = sorted(values.values())
    if ordered[len(ordered) // 2] < 0.25 * ordered[-1]:  # they crowd at the low end
        fit_scale(axes, "x", ordered)
    return values


def _along(rows: Sequence[Row], key: str, places: Mapping[str, float]) -> tuple[list[float], list[Row]]:
    pairs = sorted(((places[value_text(row["sweep"][key])], row) for row in rows), key=lambda pair: pair[0])
    return [place for place, _ in pairs], [row for _, row in pairs]


def _sweep(series: Series, key: str, label: str, what: str) -> Drawing:
    figure, (axes,) = panels(1, 1, 3.4)
    places, entries, lines = _places(axes, series, key, label), [], set()
    in_order = all(
        quantity(row["sweep"][key], TIME_UNITS) is not None for rows in series.values() for row in rows
    )
    for (name, unordered), look in zip(series.items(), styles(), strict=False):
        x, rows = _along(unordered, key, places)
        theory = _column(rows, "predicted_mse")
        predicted = np.isfinite(theory).sum() > 1
        if predicted:
            line = ":" if any(row["predicted_is_bound"] for row in rows) else "--"
            if in_order:
                axes.plot(x, theory, line, color=look[0])
            else:
                axes.hlines(
                    theory,
                    np.subtract(x, 0.3),
                    np.add(x, 0.3),
                    look[0],
                    "dashed" if line == "--" else "dotted",
                )
            lines.add(line)
        if in_order and len(x) > 1:
            axes.fill_between(
                x, _column(rows, "mse_low"), _column(rows, "mse_high"), color=look[0], alpha=0.15, linewidth=0
            )
        entries.append((_measured(axes, x, rows, "mse", look, joined=in_order), name))
    meanings = {"--": "predicted", ":": "upper bound"}
    entries += [(axes.plot([], [], line, color="grey")[0], meanings[line]) for line in sorted(lines)]
    fit_scale(
        axes,
        "y",
        [figure_of(row, key) for rows in series.values() for row in rows for key in ("mse", "predicted_mse")],
    )
    axes.set_ylabel(what)
    legend(figure, entries)
    return Drawing("sweep", "Measurements, with their 95% intervals. Predictions are dashed.", figure)


def _passing(rows: Sequence[Row], labels: Mapping[str, str]) -> Iterator[Drawing]:
    cases = {(row["variant"], str(row["sweep"])): row for row in reversed(rows) if row["passed"] is not None}
    rows = [row.copy() for row in reversed(cases.values())]
    for row in rows:
        row["estimator"] = ""
    key = next(
        (key for row in rows[:1] for key in row["sweep"] if all(key in each["sweep"] for each in rows)), None
    )
    if key is None:
        return
    figure, (axes,) = panels(1, 1, 3.4)
    series = _series(rows, [key], labels)
    places = _places(axes, series, key, labels.get(key, key))
    entries = [
        (_measured(axes, *_along(each, key, places), "passed", look, joined=True), name)
        for (name, each), look in zip(series.items(), styles(), strict=False)
    ]
    axes.set(ylabel="Runs that pass", ylim=(-0.04, 1.04))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if len(entries) > 1:
        legend(figure, entries)
    yield Drawing("passing", f"The share of the runs that meet every expectation. {_BARS}", figure)


def _guarantee(series: Series, key: str, label: str) -> Drawing:
    figure, (axes,) = panels(1, 1, 3.4)
    places, entries = _places(axes, series, key, label), []
    for (name, unordered), look in zip(series.items(), styles(), strict=False):
        x, rows = _along([row for row in unordered if "within_bound" in row], key, places)
        if rows:
            low, high = (_column(rows, f"predicted_within_{end}") for end in ("low", "high"))
            band = axes.fill_between(
                x, low, high, step="mid", facecolor=(look[0], 0.15), edgecolor=look[0], linewidth=0.7
            )
            entries += [
                (_measured(axes, x, rows, "within_bound", look, joined=False), name),
                (band, f"{name}, predicted range"),
            ]
    axes.set_ylabel("P(prior covariance ≤ M)")
    legend(figure, entries)
    return Drawing(
        "within_bound", f"The share of steps in which the covariance is below the bound M. {_BARS}", figure
    )


def _bandwidth(series: Series, what: str) -> Drawing:
    figure, both = panels(1, 2, 3.0, sharey=True)
    entries = []
    for axes, key, label in zip(
        both, ("bytes_per_second", "packets_per_second"), ("Bytes", "Packets"), strict=True
    ):
        entries = [
            (_measured(axes, _column(rows, key), rows, "mse", look, joined=len(rows) > 1), name)
            for (name, rows), look in zip(series.items(), styles(), strict=False)
        ]
        axes.set_xlabel(f"{label} a second, both ways")
        axes.margins(0.15, 0.08)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        fit_scale(axes, "x", [figure_of(row, key) for rows in series.values() for row in rows])
    fit_scale(both[0], "y", [row["mse"] for rows in series.values() for row in rows])
    both[0].set_ylabel(what)
    for rows, (colour, marker) in zip(series.values(), styles(), strict=False):
        for axes, key in zip(both, _LOADS, strict=True) if len(rows) > 1 else ():
            axes.plot(_column(rows[:1], key), _column(rows[:1], "mse"), marker, color=colour)
    legend(figure, [(handle, name + _course(series[name])) for handle, name in entries])
    caption = (
        f"{what} against the load on the network, headers included. A filled marker is the first swept value."
    )
    return Drawing("bandwidth", f"{caption} {_BARS}", figure)


def _course(rows: Sequence[Row]) -> str:
    first, last = (", ".join(map(value_text, row["sweep"].values()))[:20] for row in (rows[0], rows[-1]))
    return f" ({first} to {last})" * (len(rows) > 1)


def _side_by_side(rows: Sequence[Row], what: str) -> Drawing:
    """With no sweep, variants often send alike, and would hide each other in a plot of error against load."""
    rows = rows[:_MOST_SERIES]
    figure, (error, *loads) = panels(1, 3, 0.9 + 0.3 * len(rows), sharey=True)
    x, low, high = (_column(rows, f"mse{end}") for end in ("", "_low", "_high"))
    error.errorbar(
        x, range(len(rows)), xerr=np.nan_to_num([x - low, high - x]), fmt="o", color=COLOURS[0], capsize=2
    )
    error.set_yticks(range(len(rows)), [textwrap.fill(_name(row, rows), 32) for row in rows])
    error.set(xlabel=what, ylim=(len(rows) - 0.5, -0.5))
    fit_scale(error, "x", x)
    for axes, key, label in zip(loads, _LOADS, ("Bytes", "Packets"), strict=True):
        axes.barh(range(len(rows)), _column(rows, key), 0.5, color=COLOURS[5])
        axes.set_xlabel(f"{label} a second")
        axes.xaxis.set_major_locator(MaxNLocator(3))
    return Drawing(
        "bandwidth", f"{what}, and the load on the network both ways, headers included. {_BARS}", figure
    )


def _frontier(result: Comparison, labels: Mapping[str, str]) -> Iterator[Drawing]:
    """Of the quantity that [choose] limits, against the one that it minimises."""
    choosing = result["choose"]
    assert choosing is not None
    along, limits = choosing["minimise"], choosing["max"]
    key = next((key for key in ("cost", "mse") if key in limits), result["score"])
    along = "bytes_per_second" if along == key else along
    rows = [row for row in result["results"] if None not in (figure_of(row, along), figure_of(row, key))]
    if not rows:
        return
    figure, (axes,) = panels(1, 1, 3.4)
    entries = []
    for (name, each), look in zip(
        _series(rows, [*rows[0]["sweep"]][:1], labels).items(), styles(), strict=False
    ):
        entries.append(
            (_measured(axes, _column(each, along), each, key, look, joined=False), name + _course(each))
        )
    x, y = _column(rows, along), _column(rows, key)
    order = np.lexsort((y, x))
    entries.append(
        (
            axes.step(x[order], np.minimum.accumulate(y[order]), where="post", color="grey", zorder=1)[0],
            "frontier",
        )
    )
    if key in limits:
        entries.append((axes.axhline(limits[key], color="black", linestyle=":"), "limit"))
    if choice := result["choice"]:
        ring = axes.plot(
            _column([choice], along),
            _column([choice], key),
            "o",
            color="black",
            markersize=12,
            fillstyle="none",
        )
        entries.append((ring[0], "choice"))
    fit_scale(axes, "y", y)
    axes.set(xlabel=along.replace("_", " ").capitalize(), ylabel=_COST if key == "cost" else _ERROR)
    legend(figure, entries)
    yield Drawing(
        "frontier",
        f"The best that each outlay buys. A variant must meet a limit with its whole bar. {_BARS}",
        figure,
    )


def _differences(paired: Sequence[Row], rows: Sequence[Row], what: str) -> Drawing:
    figure, (axes,) = panels(1, 1, 0.9 + 0.3 * len(paired))
    x, low, high = (_column(paired, f"difference{end}") for end in ("", "_low", "_high"))
    axes.axvline(0, color="black", linewidth=0.8)
    axes.errorbar(x, range(len(paired)), xerr=[x - low, high - x], fmt="o", color=COLOURS[0], capsize=2)
    baselines = [_name(row["baseline"] or row, rows) for row in paired]
    is_one = len({*baselines}) == 1
    names = [
        _name(row, rows) + f" less {each}" * (not is_one) for row, each in zip(paired, baselines, strict=True)
    ]
    axes.set_yticks(range(len(paired)), [textwrap.fill(name, 32) for name in names])
    axes.set_ylim(len(paired) - 0.5, -0.5)
    axes.set_xlabel(textwrap.fill(f"{what}, minus that of {baselines[0] if is_one else 'the other'}", 60))
    return Drawing(
        "differences", f"Differences between runs that met the same noise and fades. {_BARS}", figure
    )
