"""Times from a device's own counter, which wraps when it is full and starts again when the device does."""

import numpy as np

from runtime.clocks.steps import SECOND
from runtime.tables.timestamps import Times

_CALENDAR = 10**8 * SECOND  # a later time is no time since boot
_BITS = (16, 24, 30, 31, 32)
_ROWS_TO_TELL = 3  # that must all lie behind an earlier one
_LOOK_AHEAD = 10_000  # rows


def mended(times: Times, unit: int) -> tuple[Times, list[int], list[int]]:
    """Times that go on through wraps and restarts, and the rows at which each of those happened.

    `unit` is that of the column, in nanoseconds. How long a restart took cannot be known, so it counts as one
    usual interval.
    """
    steps = np.diff(times)
    if not (steps < 0).any() or times.max() >= _CALENDAR or (steps > 0).sum() <= (steps < 0).sum():
        return times, [], []
    usual, span = int(np.median(steps[steps > 0])), int(times.max() - times.min())
    periods = sorted({2**bits * tick for bits in _BITS for tick in (unit, 10**3, 10**6)})
    period = next((period for period in periods if period > span), 0)
    shifts, wraps, restarts, began = np.zeros_like(times), list[int](), list[int](), 0
    drops = np.flatnonzero(steps < -2 * usual) + 1
    for row in drops.tolist() if len(drops) <= max(len(times) / 4, 1) else ():  # or else they are shuffled
        if 0 < period + steps[row - 1] <= max(min(20 * usual, period / 4), period / 100):
            shifts[row] = period
            wraps.append(row)
        elif _starts_again(
            times[max(began, row - _LOOK_AHEAD) : row], times[row : row + _LOOK_AHEAD], times[began], usual
        ):
            shifts[row] = usual - steps[row - 1]
            restarts.append(row)
        else:
            continue
        began = row
    return times + np.cumsum(shifts), wraps, restarts


def _starts_again(before: Times, after: Times, first: int, usual: int) -> bool:
    """Rows that were only late fill a gap, or are followed by a leap back to where the others had got."""
    reached, behind = before[-1], np.append(after >= before[-1], True).argmax()
    if behind < _ROWS_TO_TELL or (np.diff(after[:_ROWS_TO_TELL]) <= 0).any():
        return False
    if behind < len(after) and after[behind] - after[behind - 1] > max((reached - after[0]) / 4, 2 * usual):
        return False
    gap = np.searchsorted(before, [after[0] - usual // 2, after[behind - 1] + usual // 2])
    fills_a_gap = gap[0] == gap[1] and after[0] > first
    return bool(not fills_a_gap and after[0] <= max(reached / 2, first + usual))
