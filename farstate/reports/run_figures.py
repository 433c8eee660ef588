"""The figures of one run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from estimator_node.control.reference import Reference
from estimator_node.sinks.rows import positions
from farstate.reports.drawing import COLOURS, Drawing, fit_scale, legend, panels, styles
from farstate.reports.expectation_figure import expectations_figure
from farstate.reports.track_figure import track_figure
from farstate.scenario.scenario import Scenario
from farstate.scoring.history import FATES, History
from farstate.scoring.results import Outcome
from runtime.arrays import Array

_MOST_STATES, _MOST_INPUTS = 6, 3
_FATE_COLOURS = dict(zip(FATES, (COLOURS[0], COLOURS[5], COLOURS[4], "#b2182b"), strict=True))
_MOST_NAMED = 8  # events; the names of more would run together


def run_figures(scenario: Scenario, history: History, outcomes: Sequence[Outcome]) -> Iterator[Drawing]:
    if not history.steps:
        return
    if scenario.origin and scenario.estimators:
        means = np.array(history.estimates)[:, :, 0].swapaxes(0, 1)
        tracks = {
            name: positions(scenario.model, x) for name, x in zip(scenario.estimators, means, strict=True)
        }
        yield track_figure("track", scenario.origin, tracks)
    if checked := expectations_figure(scenario, history, outcomes):
        yield _with_events(checked, scenario, history)
    for draw in (_estimates if scenario.estimators else _course, *[_inputs] * bool(history.inputs), _fates):
        yield _with_events(draw(scenario, history), scenario, history)


def _with_events(drawing: Drawing, scenario: Scenario, history: History) -> Drawing:
    events, end = scenario.settings.event, history.steps[-1] * scenario.model.dt
    for event in events:
        start, stop = event.span(scenario.model.dt)
        for place, axes in enumerate(drawing.figure.axes if start < end else ()):
            axes.axvspan(start, min(stop, end), color="#dddddd", linewidth=0, zorder=0)
            if not place and len(events) <= _MOST_NAMED:
                where = (start + min(stop, end)) / 2, 1
                axes.annotate(
                    event.words,
                    where,
                    xycoords=("data", "axes fraction"),
                    ha="center",
                    va="bottom",
                    color="#555555",
                )
    return replace(drawing, caption=drawing.caption + " Grey marks an event." * bool(events))


def _readings(history: History, place: int, dt: float) -> tuple[Array, Array]:
    time, y = np.array([(step * dt, y[place]) for step, y in history.readings]).reshape(-1, 2).T
    return time[~np.isnan(y)], y[~np.isnan(y)]


def _course(scenario: Scenario, history: History) -> Drawing:
    """Where nothing is estimated: each output's readings, and each true state."""
    model, time = scenario.model, np.array(history.steps) * scenario.model.dt
    truth = np.array([np.full(len(model.states), np.nan) if row is None else row for row in history.truths])
    known = [name for name, column in zip(model.states, truth.T, strict=True) if not np.isnan(column).all()]
    names, entries = [*dict.fromkeys([*model.outputs, *known])][:_MOST_STATES], dict[str, Any]()
    figure, axes = panels(len(names), 1, 0.5 + 1.2 * len(names), sharex=True)
    for name, panel in zip(names, axes, strict=True):
        if name in model.outputs:
            points = _readings(history, model.outputs.index(name), model.dt)
            (entries["readings"],) = panel.plot(*points, ".", color=COLOURS[0], markersize=1.5)
        if name in known:
            (entries["truth"],) = panel.plot(
                time, truth[:, model.states.index(name)], color="black", linewidth=0.8
            )
        panel.set_ylabel(name)
    axes[-1].set_xlabel("Time (s)")
    figure.align_ylabels()
    legend(figure, [(handle, label) for label, handle in entries.items()])
    return Drawing("course", "What the sensors read, and the true states.", figure)


def _estimates(scenario: Scenario, history: History) -> Drawing:
    """Beside each state is its error, since the band is too thin to see on a state that roams."""
    states, names = scenario.model.states[:_MOST_STATES], list(scenario.estimators)
    time, estimates = np.array(history.steps) * scenario.model.dt, np.array(history.estimates)
    truth = np.array(
        [np.full(len(states), np.nan) if row is None else row[: len(states)] for row in history.truths]
    )
    figure, axes = panels(len(states), 2, 0.5 + 1.45 * len(states), sharex=True)
    entries: dict[str, Any] = {}
    for index, state in enumerate(states):
        left, right = axes[2 * index : 2 * index + 2]
        mean, deviation, known = estimates[:, :, 0, index].T, estimates[:, :, 1, index].T, truth[:, index]
        has_truth = not np.isnan(known).all()
        low, high = mean[0] - 2 * deviation[0], mean[0] + 2 * deviation[0]
        band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0}
        entries[f"{names[0]} ± 2 standard deviations"] = left.fill_between(time, low, high, **band)
        if has_truth:
            right.fill_between(time, -2 * deviation[0], 2 * deviation[0], **band)
            (entries["truth"],) = left.plot(time, known, color="black", linewidth=0.7, zorder=4)
        for place, (name, (colour, _)) in enumerate(zip(names, styles(), strict=False)):
            look: dict[str, Any] = {"color": colour, "linewidth": 0.8, "zorder": 3 - place / len(names)}
            (entries[f"{name} "],) = left.plot(time, mean[place], **look)
            right.plot(time, mean[place] - known if has_truth else deviation[place], **look)
        usual = 2 * np.quantile(deviation[0], 0.85)  # a wide prior or a long outage would flatten the rest
        _limit(left, known, mean + usual, mean - usual)
        if has_truth:
            _limit(right, mean - known, np.array([usual, -usual]))
        else:
            _limit(right, deviation[:, len(time) // 50 :], np.zeros(1))
        left.set_ylabel(state)
        right.set_ylabel("error" if has_truth else "deviation")
    for bottom in axes[-2:]:
        bottom.set_xlabel("Time (s)")
    figure.align_ylabels()
    legend(figure, [(handle, label) for label, handle in entries.items()])
    some = f"The first {len(states)} states" if len(states) < len(scenario.model.states) else "Each state"
    thinned = (
        "" if len(time) < 2 or history.steps[1] - history.steps[0] == 1 else ", at a sample of the steps"
    )
    return Drawing("estimates", f"{some} and its estimates{thinned}. The band is that of {names[0]}.", figure)


def _inputs(scenario: Scenario, history: History) -> Drawing:
    """Each quantity that has a set point, and then each input."""
    model, control = scenario.model, scenario.control
    assert control is not None
    reference, inputs = Reference(control.reference, model), model.inputs[:_MOST_INPUTS]
    names, entries = reference.names[:_MOST_INPUTS], dict[str, Any]()
    steps, commanded, applied, set_points = (np.array(column) for column in zip(*history.inputs, strict=True))
    time, blank = steps * model.dt, np.full(len(model.states), np.nan)
    truths = np.array([blank if row is None else row[: len(blank)] for row in history.truths])
    known = not np.isnan(truths).all()
    states = truths if known or scenario.is_bare else np.array(history.estimates)[:, 0, 0]
    figure, axes = panels(len(names) + len(inputs), 1, 0.5 + 1.45 * (len(names) + len(inputs)), sharex=True)
    for index, (name, row, panel) in enumerate(zip(names, reference.chosen, axes, strict=False)):
        course = states[:, row != 0] @ row[row != 0] + reference.offsets[index]
        label, points = "truth" if known else "estimate", (np.array(history.steps) * model.dt, course)
        if scenario.is_bare and np.isnan(course).all() and name in model.outputs:
            label, points = "readings", _readings(history, model.outputs.index(name), model.dt)
        (entries[label],) = panel.plot(*points, color="black", linewidth=0.8)
        (entries["reference"],) = panel.step(time, set_points[:, index], "--", where="post", color=COLOURS[2])
        panel.set_ylabel(name)
    for index, (name, panel) in enumerate(zip(inputs, axes[len(names) :], strict=True)):
        (entries["commanded"],) = panel.step(
            time, commanded[:, index], where="post", color=COLOURS[4], linewidth=0.8
        )
        (entries["applied"],) = panel.step(
            time, applied[:, index], where="post", color=COLOURS[0], linewidth=0.8
        )
        for limit in (bound[index] for bound in control.bounds(model)):
            if abs(limit) <= 2 * np.nanmax(np.abs(applied[:, index]), initial=0):
                entries["limit"] = panel.axhline(limit, color="grey", linestyle=":")
        panel.set_ylabel(name)
    axes[-1].set_xlabel("Time (s)")
    figure.align_ylabels()
    legend(figure, [(handle, label) for label, handle in entries.items()])
    caption = "The input that the controller wanted at each step, and the one that the actuator applied."
    return Drawing("inputs", "Each set point and what followed it. " * bool(names) + caption, figure)


def _limit(axes: Axes, *series: Array) -> None:
    values = np.concatenate([each.ravel() for each in series])
    low, high = np.nanmin(values), np.nanmax(values)
    if high > low:
        axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)


def _fates(scenario: Scenario, history: History) -> Drawing:
    dt = scenario.model.dt
    figure, (above, below) = panels(2, 1, 3.8, sharex=True)
    counts = history.fates()
    edges = np.minimum(
        np.arange(counts.shape[1] + 1) * history.bin_steps,
        max(history.steps[-1] + 1, (counts.shape[1] - 1) * history.bin_steps + 1),
    )
    floor, entries = np.zeros(counts.shape[1]), []
    for (fate, colour), rates in zip(_FATE_COLOURS.items(), counts / np.diff(edges) / dt, strict=True):
        points = np.array([(step * dt, delay * 1000) for step, delay, its in history.packets if its == fate])
        above.plot(*points.reshape(-1, 2).T, ".", color=colour, markersize=2.5)
        entries.append(
            (below.stairs(floor + rates, edges * dt, baseline=floor, fill=True, color=colour), fate)
        )
        floor = floor + rates
    if delays := [delay * 1000 for _, delay, _ in history.packets]:
        fit_scale(above, "y", [float(np.median(delays)), max(delays)] if min(delays) > 0 else [])
    above.set_ylabel("Delay (ms)")
    below.set(ylabel="Packets a second", xlabel="Time of sampling (s)")
    figure.align_ylabels()
    legend(figure, entries)
    first = next(iter(scenario.estimators), "the controller")
    return Drawing(
        "packets",
        f"Delays, and each packet's fate at {first}. A corrupt packet cannot be read, and counts as lost.",
        figure,
    )
