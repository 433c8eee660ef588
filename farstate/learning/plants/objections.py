"""Why a log cannot show its plant, each with an experiment that would."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from farstate.learning.plants.fitted import Fitted
from farstate.learning.plants.response import Record
from runtime.arrays import Array
from runtime.model.model import Model

_HOLD = "hold each step for four time constants"
_ROUGHEST = 0.35  # of an output's largest effect, that an interval may reach either way
_TOGETHER = 0.9  # of an input's variance, that the others explain
_REACTION = 0.5  # of what is new in an input, that the outputs explain
_LAGS = 8
_PLAINLY = 15.0  # in log-likelihood
_SLIGHT = 0.1  # of an output's deviation
_LONGEST_DELAY, _DELAYS = 0.1, 40  # of the log, and how many are tried


def objections(best: Fitted, names: Model, effects: Array, reach: Array, slowest: float) -> Iterator[str]:
    """`effects` are the gains times each input's range, and `reach` is that of their intervals."""
    record, inputs = best.record, names.inputs
    moving = np.flatnonzero(record.u.any(axis=0)).tolist()
    for column, name in enumerate(inputs):
        if column not in moving:
            yield f"the input {name} never changes, so the log cannot show its effect; step it up and down"
    rough = reach > _ROUGHEST * np.abs(effects).max(axis=1, keepdims=True)
    if reacting := [inputs[column] for column in moving if _reacts(record, column)]:
        yield (
            f"{', '.join(reacting)} mostly reacts to the outputs, as under feedback at one set point, and "
            "such a log shows the controller and not the plant. Step the set point, or add steps of your "
            f"own to the input; {_HOLD}"
        )
    elif (delay := _delay(best) if moving else 0) < 0:
        yield (
            "an output responds in the same row as its input changes, and in this model an input acts from "
            "its row to the next. If each row has the input that led up to it, move the inputs up by a "
            "row; a direct feedthrough is not learnt"
        )
    elif delay:
        yield (
            f"the outputs respond after a dead time of about {delay * names.dt:.3g} s, which a few modes "
            f"cannot imitate. Move the inputs down by {delay} rows and learn again; in a loop, set "
            f"[control] lag = {delay}"
        )
    elif (
        rough.any()
        and len(together := [inputs[column] for column in moving if _follows_others(record, column)]) > 1
    ):
        yield (
            f"{' and '.join(together)} move together, so the log cannot tell their effects apart; step one "
            "at a time"
        )
    elif not best.settles:
        yield (
            f"the log of {len(record.u) * names.dt:.3g} s is too short for the slowest mode, whose time "
            f"constant seems to be {slowest:.3g} s, so the steady gains and the resting point are guesses. "
            f"Unless the plant integrates its input, log for longer, and {_HOLD}"
        )
    elif rough.any():
        row, column = np.argwhere(rough)[0]
        yield (
            f"the log does not determine the gain from {inputs[column]} to {names.outputs[row]}, since "
            f"drift and noise hide it; make more steps, and larger ones, and {_HOLD}"
        )


def load_follows_inputs(best: Fitted, slower: Fitted) -> bool:
    """Whether a mode that outlasts the log explains much of what was left to the loads.

    Any ramp would pass for such a mode, so it must also explain the bends.
    """
    record = best.record
    for steps, ours, theirs in zip(
        record.steps, *(record.errors(fit.response) for fit in (best, slower)), strict=True
    ):
        ramp = steps[:, None] / len(record.u)
        if ours.std() > _SLIGHT and _left(ours, ramp) > 4 * _left(theirs, ramp):
            return True
    return False


def _delay(best: Fitted) -> int:
    """Steps by which the inputs act later than the model has it, or -1 if in their own row.

    That is so if a model with fewer modes does plainly better with the inputs moved.
    """
    record, m = best.record, len(best.record.y)
    longest = max(int(_LONGEST_DELAY * len(record.u)), 2) if best.response.order > m else 0
    delays = [-1, *np.unique(np.geomspace(2, longest, _DELAYS).astype(int)).tolist()] if longest else [-1]

    def moved(delay: int) -> Record:
        rows = np.arange(len(record.u)) - delay
        u = record.u[np.clip(rows, 0, len(rows) - 1)]
        if best.response.before is not None:
            u[rows < 0] = best.response.before
        return replace(record, u=u)

    found = [(delay, best.afresh(moved(delay))) for delay in delays]
    delay, fit = min(found, key=lambda each: each[1].misfit(each[1].best_of(each[1].grown(1))))
    most_modes = best.response.order - 1 if delay > 0 else best.response.order
    for _ in range(most_modes):
        fit = fit.refined(fit.best_of(fit.grown(1)))
        if fit.held_out_loss < best.held_out_loss - _PLAINLY:
            return int(delay)
    return 0


def _follows_others(record: Record, column: int) -> bool:
    u = record.u
    return _left(u[:, column], np.delete(u, column, axis=1)) < (1 - _TOGETHER) * len(u)


def _reacts(record: Record, column: int) -> bool:
    """Whether the recent outputs explain most of what an input's own past does not."""
    steps = np.arange(len(record.u))
    # An input that is mostly held is no function of its own row's outputs, though they may be of it.
    is_mostly_held = np.mean(np.diff(record.u[:, column]) == 0) > 0.5
    known = steps - 1 if is_mostly_held else steps
    held = [
        y[np.maximum(np.searchsorted(at, known, side="right") - 1, 0)]
        for at, y in zip(record.steps, record.y, strict=True)
    ]
    if not (lags := min(_LAGS, len(steps) // (10 * (1 + len(held))))):
        return False
    u = sliding_window_view(record.u[:, column], lags + 1)
    y = sliding_window_view(np.transpose(held), lags + 1, axis=0).reshape(len(u), -1)
    alone = _left(u[:, -1], u[:, :-1])
    return alone > 1e-12 * len(u) and _left(u[:, -1], np.hstack([u[:, :-1], y])) < (1 - _REACTION) * alone


def _left(values: Array, by: Array) -> float:
    """The sum of squares that least squares on these columns and a constant leaves."""
    by = np.column_stack([by, np.ones(len(by))])
    return float(((values - by @ np.linalg.lstsq(by, values, rcond=1e-10)[0]) ** 2).sum())
