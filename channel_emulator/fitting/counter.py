"""Sequence numbers, which wrap when their field is full and start again when the sender does."""

import math
import statistics
from collections.abc import Sequence
from itertools import pairwise

from runtime import limits

_OVERTAKEN = 8  # a last packet can fall this far behind and still not look like a new start
_LEAP = 100  # packets. A smaller jump ahead is an outage, whatever the times say
_ROWS_TO_TELL = 3


def counted_on(
    numbers: Sequence[int], modulus: int, lines: Sequence[int], times: Sequence[float] | None = None
) -> tuple[list[int], list[str]]:
    """The numbers as a counter that never wraps or restarts would give them, and what was assumed."""
    period, counted, seen = _period(numbers, times), list[int](), set[int]()
    wraps, restarts, unsure = 0, list[str](), False
    highest = first = numbers[0] if numbers else 0
    leader = patience = 0  # the row of the highest, and that up to which rows are known to be late
    for row, number in enumerate(numbers):
        top, late = numbers[leader], 0
        forward = (number - top) % modulus
        due = abs(times[row] - times[leader]) / period if times and period else None  # packets, by the clock
        in_time = None if due is None else forward <= 2 * due + _OVERTAKEN
        near_the_top = modulus - top <= modulus / 16
        if (
            number >= top
            and modulus - forward <= min(modulus / 16, limits.TRACE_REORDERING)
            and not in_time
            and wraps
        ):
            ahead = forward - modulus  # late, from before a wrap
        elif number >= top:
            ahead = 1 if due is not None and forward > _LEAP + 10 * due else forward
        elif row < patience or (late := _late_rows(numbers, row, top, highest - top, first, seen)):
            ahead, patience = number - top, max(patience, row + late)
            if forward < -ahead and near_the_top and in_time is not False:
                ahead, patience = forward, 0
        elif (near_the_top and in_time is not False) or (due is not None and abs(forward - due) < 0.02 * due):
            ahead = forward
        else:
            ahead = 1
            if due is None and forward < modulus / 2:
                unsure = True
        if ahead == 1 and forward != 1:
            restarts.append(f"line {lines[row]}, from {top} to {number}")
            first, seen = highest + 1, set()
        if ahead == forward and number < top:
            wraps += 1
        counted.append(highest + ahead)
        seen.add(counted[-1])
        if ahead > 0:
            highest, leader = highest + ahead, row
    doubts = []
    if restarts:
        others = f", and {len(restarts) - 1:,} more times" if len(restarts) > 1 else ""
        doubts.append(
            f"the sequence number restarts at {restarts[0]}{others}; "
            "what was lost across a restart cannot be known, and is not counted"
        )
    if unsure:
        doubts.append("with no times, a restart cannot be told from an outage in which the counter wrapped")
    if wraps and modulus == 2**8:
        doubts.append(
            "sequence numbers are taken to wrap at 256, which would hide an outage of over 127 packets"
        )
    return counted, doubts


def strays(numbers: Sequence[int]) -> list[int]:
    """The rows whose number is far from every other, while the count goes on past them."""
    ordered = [-math.inf, *sorted(numbers), math.inf]
    lone = {
        each
        for below, each, above in zip(ordered, ordered[1:], ordered[2:], strict=False)
        if min(each - below, above - each) > _LEAP
    }
    return [
        row
        for row in range(1, len(numbers) - 1)
        if numbers[row] in lone and 0 < abs(numbers[row + 1] - numbers[row - 1]) <= _OVERTAKEN
    ]


def _late_rows(numbers: Sequence[int], row: int, top: int, shift: int, first: int, seen: set[int]) -> int:
    """How many rows from this one on were only late, or repeated. 0 if the count starts again here."""
    end, last = row, min(row + limits.TRACE_REORDERING, len(numbers))
    while end < last and numbers[end] <= top and (end - row < 2 or numbers[end] >= numbers[row]):
        end += 1
    behind = numbers[row:end]
    fills_holes = all(first < number + shift and number + shift not in seen for number in behind)
    resumes = end < len(numbers) and numbers[end] > top and numbers[end] - behind[-1] > (top - behind[0]) / 2
    too_few = len(behind) < _ROWS_TO_TELL and top - behind[0] <= _OVERTAKEN
    return len(behind) if fills_holes or resumes or too_few or top - behind[0] < _ROWS_TO_TELL else 0


def _period(numbers: Sequence[int], times: Sequence[float] | None) -> float:
    """The usual time from one number to the next. 0 if it cannot be told."""
    pairs = pairwise(zip(numbers, times, strict=True)) if times else ()
    paces = [abs(later - earlier) / (b - a) for (a, earlier), (b, later) in pairs if 0 < b - a < _LEAP]
    return statistics.median(paces) if paces else 0.0
