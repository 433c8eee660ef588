"""Readings of a simulated plant."""

import numpy as np

from runtime.arrays import Array
from runtime.model.model import Model
from sensor_node.plants.plant import Plant
from sensor_node.settings import SensorSettings
from sensor_node.sources.source import Observation


class SimulatedSource:
    """One sensor's view of the plant."""

    def __init__(self, plant: Plant, model: Model, settings: SensorSettings, *, tells_truth: bool) -> None:
        self._plant = plant
        self._blanks = np.array([0.0 if settings.measures(output) else np.nan for output in model.outputs])
        self._is_partial = bool(self._blanks.any())
        self._tells_truth = tells_truth
        self._no_std = np.full(len(model.outputs), np.nan) if settings.std else None

    def observe(self, step: int) -> Observation:
        y, truth = self._plant.sample(step)
        y = y + self._blanks if self._is_partial else y
        return Observation(
            [y if self._no_std is None else np.append(y, self._no_std)], truth if self._tells_truth else None
        )

    def drive(self, u: Array) -> None:
        self._plant.drive(u)

    def report(self) -> None:
        return None
