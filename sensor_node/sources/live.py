"""Readings that come from a rig as it runs."""

from collections.abc import Sequence

import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.core import Counts, Datagram
from runtime.devices.intake import ENDED, Intake
from runtime.model.model import Model
from sensor_node.settings import SensorSettings
from sensor_node.sources.source import Observation


class LiveSource:
    """Each reading belongs to the step nearest to its arrival.

    Its messages hold the outputs, then any deviations, and then any truth, of each of the sensors `sharing`
    the source, in their order.
    """

    def __init__(
        self, model: Model, settings: SensorSettings, sharing: Sequence[SensorSettings], *, polled: bool
    ) -> None:
        self.polled = polled
        """Whether it must be asked for each reading."""
        self._rows = [model.outputs.index(name) for name in settings.outputs or model.outputs]
        self._values, self._missing = len(self._rows), settings.missing
        self._rows += [len(model.outputs) + model.outputs.index(name) for name in settings.std]
        columns = [
            (each, column)
            for each in sharing
            for column in (
                *map(each.column, each.outputs or model.outputs),
                *each.std.values(),
                *each.truth_fields.values(),
            )
        ]
        told = model.states + model.targets
        self._told, self._unknown = (
            [told.index(name) for name in settings.truth_fields],
            np.full(len(told), np.nan),
        )
        self._truths: dict[int, Array] = {}
        own = [place for place, (each, _) in enumerate(columns) if each is settings]
        self.intake = Intake(
            settings.name,
            [name for _, name in columns],
            settings.format,
            own if len(sharing) > 1 else None,
            where=settings.where,
            decimal=settings.decimal,
        )
        self._blank = np.full(len(model.outputs) * (1 + bool(settings.std)), np.nan)
        self._waiting: dict[int, list[Array]] = {}
        self._ended = False
        self._step, self._in_step = 0, 0

    @property
    def exhausted(self) -> bool:
        return self._ended and not self._waiting

    def take(self, datagram: Datagram, step: int | None) -> None:
        """`step` is None if there is no telling when it came."""
        if datagram.peer == ENDED:
            self._ended = True
            return
        for values in self.intake.take(datagram):
            if step is None:
                self.intake.counts["of_unknown_age"] += 1
                self.intake.warn(
                    "stall", "this node was held up, and drops the readings that piled up meanwhile"
                )
                continue
            self._step, self._in_step = step, self._in_step + 1 if step == self._step else 1
            if self._in_step > limits.LIVE_READINGS_PER_STEP:
                self.intake.counts["too_many"] += 1
                self.intake.warn(
                    "flood",
                    f"more than {limits.LIVE_READINGS_PER_STEP} readings came in one step, and the rest are "
                    "dropped; to replay a log at its own pace, name the file as the source",
                )
                continue
            if self._missing:
                values[: self._values][np.isin(values[: self._values], self._missing)] = np.nan
            reading = self._blank.copy()
            reading[self._rows] = values[: len(self._rows)]
            for place, value in zip(self._told, values[len(self._rows) :].tolist(), strict=True):
                if abs(value) <= limits.MAGNITUDE:
                    self._truths.setdefault(step, self._unknown.copy())[place] = value
            self._waiting.setdefault(step, []).append(reading)

    def observe(self, step: int) -> Observation:
        return Observation(self._waiting.pop(step, []), self._truths.pop(step, None))

    def drive(self, u: Array) -> None:
        """The actuator's device does that."""

    def report(self) -> Counts:
        return {"readings": 0} | dict(+self.intake.counts)
