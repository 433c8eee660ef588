"""Noticing a sensor that gives the same value more often than its noise would let it."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from runtime.arrays import Array

_SHORTEST, _CHANCE = 20, 1e-9


class Noise(NamedTuple):
    """What the model says of one output."""

    output: str
    place: int
    variance: float
    resolution: float

    def objection(self, value: float, run: int, least_change: float, std: float = math.nan) -> str | None:
        """To a `run` of equal readings. Their grid is no coarser than the least change that was ever seen."""
        if run < _SHORTEST or not (variance := std**2 if std > 0 else self.variance) or math.isinf(value):
            return None
        if math.isinf(least_change):
            if (digit := int(Decimal(repr(value)).normalize().as_tuple().exponent)) > -2:
                return None  # a round number that has never changed says nothing of its grid
            least_change = 10.0**digit
        repeat = math.erf(max(least_change, self.resolution) / math.sqrt(8 * variance))
        if repeat ** (run - 1) > _CHANCE:
            return None
        return (
            f"{self.output} has read exactly {value:.8g} for {run:,} readings on end, which noise of this R "
            "cannot do. If the sensor is stuck, its estimates are wrong; if it is only coarse, lower R and "
            "set model.resolution"
        )

    def in_log(self, values: Array, stds: Array) -> str | None:
        """For its longest run."""
        values, stds = values[np.isfinite(values)], stds[np.isfinite(values)]
        if not len(values):
            return None
        starts, changes = (
            np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan)),
            np.abs(np.diff(values)),
        )
        first, run = starts[np.diff(starts).argmax()], int(np.diff(starts).max())
        least = float(changes.min(initial=np.inf, where=changes > 0))
        return self.objection(float(values[first]), run, least, float(stds[first]))


class Frozen:
    """Watches one device as it runs, and speaks once."""

    __slots__ = ("_noises", "_seen")

    def __init__(self, noises: Sequence[Noise]) -> None:
        self._noises = noises
        self._seen = [math.nan, 0, math.inf] * len(noises)  # for each: its value, its run, its least change

    def look(self, y: Array, std: Array | None) -> str | None:
        seen, at = self._seen, -3
        for noise in self._noises:
            at += 3
            if (value := y.item(noise.place)) == seen[at]:
                run = seen[at + 1] = int(seen[at + 1]) + 1
                own = math.nan if std is None else std.item(noise.place)
                if objection := noise.objection(value, run, seen[at + 2], own):
                    self._noises = ()
                    return objection
            elif not math.isnan(value):
                seen[at : at + 3] = value, 1, min(seen[at + 2], abs(value - seen[at]))
        return None
