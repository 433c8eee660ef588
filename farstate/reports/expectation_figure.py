"""Each signal that is checked, with the band that it must keep to."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from farstate.reports.drawing import COLOURS, Drawing, legend, panels
from farstate.scenario.expect import Expectation
from farstate.scenario.scenario import Scenario
from farstate.scoring.history import History
from farstate.scoring.results import Outcome
from runtime.arrays import Array

_MOST = 8


def expectations_figure(scenario: Scenario, history: History, outcomes: Sequence[Outcome]) -> Drawing | None:
    checks = (check for check in scenario.settings.expect if not check.is_of_a_margin)
    pairs = [(check, outcome) for check, outcome in zip(checks, outcomes, strict=False) if check.signal]
    if not (shown := sorted(pairs, key=lambda pair: pair[1]["holds"])[:_MOST]):
        return None
    figure, axes = panels(len(shown), 1, 0.5 + 1.4 * len(shown), sharex=True)
    entries, end = dict[str, Any](), history.steps[-1] * scenario.model.dt
    for (check, outcome), panel in zip(shown, axes, strict=True):
        time, values = _signal(scenario, history, check)
        panel.plot(time, values, color="black", linewidth=0.8)
        # A signal that has run away would leave the band as a line.
        limits = [limit for limit in check.limits if np.isfinite(limit)]
        seen = np.append(values[np.isfinite(values)], limits)
        reach = 3 * (np.ptp(limits) or np.inf) + 3 * np.ptp(seen[: max(len(seen) // 4, 1)])
        low, high = max(seen.min(), min(limits) - reach), min(seen.max(), max(limits) + reach)
        low, high = low - (high - low) / 10 - 1e-300, high + (high - low) / 10 + 1e-300
        window = [check.start, end if check.to is None else min(check.to, end)]
        band = np.clip(check.limits, low, high)
        entries["allowed"] = panel.fill_between(window, *band, color=COLOURS[2], alpha=0.2, linewidth=0)
        if outcome["found"] is not None and outcome["time"] is not None:
            label, look = ("worst, and met", "o") if outcome["holds"] else ("worst, and not met", "X")
            colour, worst = COLOURS[2 if outcome["holds"] else 1], np.clip(outcome["found"], low, high)
            (entries[label],) = panel.plot(
                outcome["time"], worst, look, color=colour, markersize=6, clip_on=False
            )
        panel.set_ylim(low, high)
        panel.set_ylabel(textwrap.fill(check.title, 18, max_lines=3))
    axes[-1].set_xlabel("Time (s)")
    figure.align_ylabels()
    legend(figure, [(handle, label) for label, handle in entries.items()])
    some = f" The first {_MOST} are drawn." * (len(pairs) > _MOST)
    return Drawing(
        "expectations", f"Each expectation's signal and its band, those not met first.{some}", figure
    )


def _signal(scenario: Scenario, history: History, check: Expectation) -> tuple[Array, Array]:
    model, (kind, _, name) = scenario.model, (check.signal or "").partition(".")
    if kind == "input":
        rows = [(step, applied[model.inputs.index(name)]) for step, _, applied, _ in history.inputs]
        steps, values = np.array(rows).reshape(-1, 2).T
        return steps * model.dt, values
    place = (model.states + model.targets).index(name)
    values = np.array([np.nan if row is None else row[place] for row in history.truths])
    if kind != "truth":
        which = [*scenario.estimators].index(check.estimator) if check.estimator else 0
        estimates = np.array(history.estimates)[:, which, 0, place]
        values = estimates - values if kind == "error" else estimates
    return np.array(history.steps) * model.dt, values
