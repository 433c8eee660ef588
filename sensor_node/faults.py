"""Faults of sensors and of actuators, which events bring about."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array


@dataclass
class Fault:
    """Of the value in one place, in the steps between `first` and `end`."""

    place: int
    first: float
    end: float
    stuck: bool
    scale: float
    bias: float
    noise: float
    missing: bool
    random: np.random.Generator
    held: float = math.nan


class Faults:
    """They act in order. A value that is missing becomes `nothing`."""

    def __init__(self, faults: Sequence[Fault], nothing: float) -> None:
        self._faults, self._nothing = faults, nothing

    def spoil(self, step: int, values: Array) -> Array:
        spoilt = values.copy()
        for fault in self._faults:
            value = spoilt.item(fault.place)
            if math.isnan(value) or step > fault.end:
                continue
            if step < fault.first or math.isnan(fault.held):
                fault.held = value
            if step > fault.first:
                value = (fault.held if fault.stuck else value) * fault.scale + fault.bias
                spoilt[fault.place] = (
                    self._nothing if fault.missing else value + fault.random.normal(0, fault.noise)
                )
        return spoilt
