"""What a filter's far readings turned out to be, by the explanation that won in the end."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.estimation.blocks import full_block
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.kernels.guesses import BITS, from_row, has_rival
from runtime.estimation.kernels.odds import Subject
from runtime.estimation.kernels.weighing import LONGEST_SPELL
from runtime.estimation.series import Block, Series


@dataclass(frozen=True, eq=False)
class Break:
    """A jump of one subject, on the way into one of the steps from `first` on."""

    subject: Subject
    first: int
    chances: Array
    """For each of those steps."""
    covariance: Array
    is_foreseen: bool
    """Whether it is one of the model's own jumps, and not a rival's taking over."""

    @property
    def step(self) -> int:
        """The likeliest, and of equals the last."""
        return self.first + len(self.chances) - 1 - int(self.chances[::-1].argmax())

    @property
    def end(self) -> int:
        return self.first + len(self.chances)

    def shifted(self, steps: int) -> "Break":
        return replace(self, first=self.first + steps)


@dataclass(frozen=True, eq=False)
class Hindsight:
    filtered: Block
    """With any hidden states."""
    wild: NDArray[np.bool_]
    """For each value of the readings."""
    breaks: list[Break]
    """In order of subject, and then of step."""
    unsettled: list[tuple[Subject, int]]
    """For each subject, the step from which no later reading has told more than the filter knew."""

    def applied_to(self, series: Series) -> Series:
        """So that a plain filter follows this explanation."""
        readings = np.where(self.wild, np.nan, series.readings)
        return replace(series, readings=readings, added=added_by(self.breaks, *self.filtered.x.shape))


def added_by(breaks: list[Break], steps: int, n: int) -> Array | None:
    if not breaks:
        return None
    added = np.zeros((steps, n, n))
    for each in breaks:
        states, rows = each.subject.states, added[max(each.first, 0) : max(each.end, 0)]
        chances = each.chances[max(-each.first, 0) :][: len(rows)]
        rows[:, states[:, None], states] += chances[:, None, None] * each.covariance
    return added


def look_back(buffer: DelayBuffer, series: Series) -> Hindsight:
    """`buffer` must be that of a Kalman filter which weighs far readings, and has not started."""
    assert buffer.system.odds is not None
    start, trail = buffer.open, dict[int, dict[int, Array]]()
    buffer.beliefs.trail = trail
    block = full_block(buffer, series)
    wild, breaks, unsettled = np.zeros(series.readings.shape, bool), list[Break](), []
    for place, subject in enumerate(buffer.system.odds.subjects):
        tables = {step - start: each[place] for step, each in trail.items() if place in each}
        heard = np.unique(series.steps[~np.isnan(series.readings[:, subject.outputs]).all(axis=1)])
        found = [*_followed(buffer, series, block, subject, tables, heard, wild)][::-1]
        if found and not found[0].is_foreseen and (heard < found[0].first).sum() < LONGEST_SPELL:
            # The first readings were outvoted, and may as well have been wild as the state have jumped.
            wild[: series.starts[found[0].first], subject.outputs] = True
        breaks += found
        last = len(series) - 1
        while last in tables and has_rival(tables[last]) and last:
            last -= 1
        unsettled.append((subject, min(last, heard[-1]) if len(heard) else 0))
    return Hindsight(block, wild & ~np.isnan(series.readings), breaks, unsettled)


def _followed(
    buffer: DelayBuffer,
    series: Series,
    block: Block,
    subject: Subject,
    tables: dict[int, Array],
    heard: NDArray[np.intp],
    wild: NDArray[np.bool_],
) -> Iterator[Break]:
    """From the end of each spell of weighing back to its start. It marks the wild values as it goes."""
    n, row, part = len(subject.states), 1, np.ix_(subject.states, subject.states)
    for step in sorted(tables, reverse=True):
        guess = from_row(tables[step][row if step + 1 in tables else 1], n)
        row = guess.parent
        if guess.wild:
            rows = slice(*series.starts[step : step + 2])
            present = np.argwhere(~np.isnan(series.readings[rows, subject.outputs])).tolist()
            for place, (reading, output) in enumerate(present):
                wild[rows.start + reading, subject.outputs[output]] = guess.wild >> place % BITS & 1
        if span := guess.jumped:
            yield Break(subject, step - span + 1, np.full(span, 1 / span), subject.jump, True)
        elif guess.widened:
            P = buffer.beliefs.P0[part]
            if step:
                P = from_row(tables[step - 1][row], n).P if step - 1 in tables else block.P[step - 1][part]
                P = subject.A @ P @ subject.A.T + buffer.system.Q[part]
            is_shown, earlier = subject.states < buffer.model.shown, heard[heard < step]
            span = step - int(earlier[-1]) if len(earlier) else 1
            widening = guess.widened * P * np.outer(is_shown, is_shown)
            yield Break(subject, step - span + 1, np.full(span, 1 / span), widening, False)
