"""The figure of `farstate smooth`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from estimator_node.sinks.rows import positions
from farstate.offline.smoothing import Smoothing
from farstate.reports.drawing import COLOURS, Drawing, legend, panels, styles
from farstate.reports.track_figure import track_figure

_MOST_STATES, _MOST_POINTS = 6, 5_000


def smooth_figures(job: Smoothing, place: int) -> Iterator[Drawing]:
    readings, model = job.readings, job.readings.scenario.model
    series, states = readings.series, model.states[:_MOST_STATES]
    if readings.origin and (tracker := readings.scenario.tracker):
        tracks = {name: positions(model, job.track(name).x) for name in job.blocks}
        fixes = series.readings[:, tracker.fix_places(model)]
        yield track_figure("track" + f"-{place + 1}" * bool(place), readings.origin, tracks, fixes)
    some = slice(None, None, -(-len(series) // _MOST_POINTS))
    figure, axes = panels(len(states), 1, 0.5 + 1.4 * len(states), sharex=True)
    entries: dict[str, Any] = {}
    for index, (state, panel) in enumerate(zip(states, axes, strict=True)):
        for name, (colour, _) in zip(job.blocks, styles(), strict=False):
            track = job.track(name)
            time, x, std = track.time[some], track.x[some, index], track.std[some, index]
            (entries[f"{name} "],) = panel.plot(time, x, color=colour, linewidth=0.9, zorder=3)
            if colour == COLOURS[0]:
                band = panel.fill_between(
                    time, x - 2 * std, x + 2 * std, color=colour, alpha=0.2, linewidth=0
                )
                entries["± 2 standard deviations"], usual = band, 3 * np.quantile(std, 0.85)
                low, high = x.min() - usual, x.max() + usual
                panel.set_ylim(low - (high - low) / 20 - 1e-300, high + (high - low) / 20)
        shown = (np.eye(len(model.A))[index] == model.C).all(axis=1) & ~model.D.any(axis=1)
        for row in np.flatnonzero(shown & (not model.measurement)):
            points = (
                (readings.first + series.steps[some]) * model.dt,
                series.readings[some, row] - model.offset[row],
            )
            (entries["readings"],) = panel.plot(*points, ".", color="#999999", markersize=1.5, zorder=2)
        if readings.truth is not None and not np.isnan(known := readings.truth[some, index]).all():
            (entries["truth"],) = panel.plot(time, known, color="black", linewidth=0.6, zorder=4)
        panel.set_ylabel(state)
    axes[-1].set_xlabel("Time (s)")
    figure.align_ylabels()
    legend(figure, [(handle, label) for label, handle in entries.items()])
    which = "Each state" if states == model.states else f"The first {len(states)} states"
    which += f" of {readings.stream}" * bool(readings.stream)
    yield Drawing(
        "smoothed" + f"-{place + 1}" * bool(place),
        f"{which}, given all the readings{', at a sample of the steps' * (some.step > 1)}.",
        figure,
    )
