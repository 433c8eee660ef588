"""What became of each packet on a real link, whichever file told of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.errors import InputError

LOST, UNTIMED = math.inf, math.nan


@dataclass(frozen=True, eq=False)
class Measured:
    delays: Array
    """Seconds, in the order of sending. LOST, or UNTIMED for one that arrived at an unknown time."""
    duplicates: int = 0
    round_trips: bool = False
    doubts: tuple[str, ...] = ()
    """What had to be assumed in reading the file."""
    reading: str | None = None
    """Which columns were used."""
    shows_loss: bool = True
    """False if a lost packet might just have no row."""


def by_sequence(
    numbers: Sequence[int], delays: Sequence[float], first: int | None = None, sent: int = 0
) -> tuple[Array, int]:
    """Each packet's delay, and the count of duplicates. A number that is never heard of was lost."""
    first = min([*numbers, *(() if first is None else (first,))])
    count = max(max(numbers, default=first - 1) - first + 1, sent)
    if count > limits.TRACE_PACKETS:
        raise InputError(
            f"the sequence numbers span {count:,} packets, and the limit is {limits.TRACE_PACKETS:,}"
        )
    fates, duplicates = [LOST] * count, 0
    for number, delay in zip(numbers, delays, strict=True):
        known = fates[number - first]
        if known != LOST and delay != LOST:
            duplicates += 1
        if known == LOST or delay < known:
            fates[number - first] = delay
    return np.array(fates), duplicates
