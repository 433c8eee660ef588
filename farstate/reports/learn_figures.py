"""The figures of `farstate learn`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from estimator_node.sinks.rows import positions
from farstate.learning.columns import autocorrelation
from farstate.learning.learn import Learning
from farstate.reports.drawing import COLOURS, Drawing, legend, panels
from farstate.reports.track_figure import track_figure

_MOST_OUTPUTS, _MOST_POINTS, _LAGS = 4, 4_000, 30


def learn_figures(job: Learning) -> Iterator[Drawing]:
    model, series, names = job.model, job.readings.series, job.model.outputs[:_MOST_OUTPUTS]
    scorer, learnt = job.scorer, job.candidate
    block = scorer.filtered(learnt)
    found = scorer.forecasts(learnt, block, scorer.gap)
    if job.readings.origin and (tracker := job.readings.scenario.tracker) and not series.breaks:
        fixes = series.readings[:, tracker.fix_places(model)]
        yield track_figure(
            "track", job.readings.origin, {"estimate": positions(model, block.x[:, : model.shown])}, fixes
        )
    time, some = (
        (job.readings.first + series.steps[found.rows]) * model.dt,
        slice(None, None, -(-len(found.rows) // _MOST_POINTS) or 1),
    )
    fit, curves = panels(len(names), 1, 0.5 + 1.5 * len(names), sharex=True)
    checks, pairs = panels(len(names), 2, 0.5 + 1.5 * len(names), sharex="col")
    entries: dict[str, Any] = {}
    if job.result["simulation_rms"] is not None:
        alone = replace(scorer, series=replace(series, readings=series.readings * np.nan)).filtered(learnt).x
    for index, (name, curve, left, right) in enumerate(
        zip(names, curves, pairs[::2], pairs[1::2], strict=True)
    ):
        y, surprise = series.readings[found.rows, index], found.normalised[:, index]
        (entries["readings"],) = curve.plot(time[some], y[some], ".", color="#999999", markersize=2)
        steps = series.steps[found.rows][some]
        if model.is_linear:
            c, shift = model.C[index], model.offset[index] + series.inputs[steps] @ model.D[index]
            course = block.x[steps, : model.shown] @ c + shift
            reach = 1.96 * np.sqrt(np.maximum(model.visible(block.P[steps]) @ c @ c, 0))
            course = course % turn if (turn := model.turns[index]) and np.nanmin(y) >= 0 else course
            curve.fill_between(
                time[some], course - reach, course + reach, color=COLOURS[0], alpha=0.25, linewidth=0
            )
            label = "estimate, with its 95% band"
        else:
            course, label = (y - found.errors[:, index])[some], "foretold from the reading before"
        (entries[label],) = curve.plot(time[some], course, color=COLOURS[0], linewidth=0.7)
        if job.result["simulation_rms"] is not None:
            course = alone[series.steps[found.rows]] @ model.full.C[index] + model.offset[index]
            (entries["from the inputs alone"],) = curve.plot(
                time[some], course[some], color=COLOURS[1], linewidth=0.9
            )
        curve.set_ylabel(name)
        left.axhspan(-2, 2, color=COLOURS[0], alpha=0.15, linewidth=0)
        left.plot(time[some], np.clip(surprise[some], -6, 6), ".", color=COLOURS[0], markersize=1.5)
        left.set_ylabel(name)
        surprise = np.clip(surprise[~np.isnan(surprise)], -4, 4)
        lags = np.arange(1, min(_LAGS, len(surprise) - 1) + 1)
        right.axhspan(
            *np.array([-2, 2]) / np.sqrt(max(len(surprise), 1)), color=COLOURS[0], alpha=0.15, linewidth=0
        )
        right.bar(lags, autocorrelation(surprise, len(lags)), color=COLOURS[0], width=0.6)
    pairs[0].set_title("Innovation, in standard deviations")
    pairs[1].set_title("Its autocorrelation")
    for panel, label in ((curves[-1], "Time (s)"), (pairs[-2], "Time (s)"), (pairs[-1], "Lag (readings)")):
        panel.set_xlabel(label)
    legend(fit, [(handle, label) for label, handle in entries.items()])
    yield Drawing("fit", "The readings, and what the model makes of them.", fit)
    yield Drawing(
        "innovations",
        "For a true model and white noise, 95% lie within the bands. Those beyond 6 are drawn at 6.",
        checks,
    )
