"""Values that are no reading."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from runtime.arrays import Array


class Screen(NamedTuple):
    missing: Sequence[float]
    ranges: Mapping[int, tuple[float, float]]
    """By the place of an output: the least and the most that it can read."""

    def blank(self, y: Array) -> None:
        """Makes them NaN, in a reading or in a row for each."""
        for sign in self.missing:
            y[y == sign] = np.nan
        for place, (least, most) in self.ranges.items():
            values = y[..., place : place + 1]
            values[(values < least) | (values > most)] = np.nan
