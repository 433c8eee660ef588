"""Readings that come from a rig as it runs."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import SECOND
from runtime.core import Counts, Datagram
from runtime.devices.copies import Copies
from runtime.devices.frozen import Frozen
from runtime.devices.holding import LATE_CHANGE, Holding
from runtime.devices.intake import ENDED, Intake
from runtime.devices.own_clock import OwnClock
from runtime.devices.places import Topic
from runtime.devices.position import to_metres
from runtime.model.model import Model
from runtime.tables.paths import find
from runtime.tables.records import Record
from runtime.transports.port import CUT_OFF
from sensor_node.settings import SensorSettings
from sensor_node.sources.source import Observation


class LiveSource:
    """Each reading belongs to the step nearest to its arrival, or with a `clock` to its own time.

    Its messages hold the outputs, then any deviations, and then any truth, of each of the sensors `sharing`
    the source, in their order.
    """

    def __init__(
        self,
        model: Model,
        settings: SensorSettings,
        sharing: Sequence[SensorSettings],
        *,
        polled: bool,
        clock: OwnClock | None = None,
        calendar: Callable[[], int] = int,
    ) -> None:
        self.polled = polled
        """Whether it must be asked for each reading."""
        self._rows = [model.outputs.index(name) for name in settings.outputs or model.outputs]
        self._outputs, self._screen = len(model.outputs), settings.screen(model)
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
        self._told = [told.index(name) for name in settings.truth_fields]
        self._unknown = np.full(len(told), np.nan)
        self._truths: dict[int, Array] = {}
        own = [place for place, (each, _) in enumerate(columns) if each is settings]
        self.intake = Intake(
            settings.name,
            [name for _, name in columns],
            settings.format,
            own if len(sharing) > 1 else None,
            where=settings.where,
            decimal=settings.decimal,
            by_name=settings.names_its_values and isinstance(settings.source, Topic),
            others=[field for each in sharing for field in (*each.std.values(), *each.truth_fields.values())],
        )
        self._blank = np.full(len(model.outputs) * (2 if settings.std else 1), np.nan)
        self._waiting: dict[int, list[Array]] = {}
        self._ended = False
        self._fix_places, self._origin = settings.fix_places(model), settings.origin
        self._frozen, most = Frozen(settings.noises(model)), settings.holds_for(model.dt)
        self._holding = Holding(len(self._blank), most, settings.latency / model.dt) if most else None
        self._unobserved = 0
        self._time, self._calendar, self._dt = settings.time or "", calendar, model.dt * SECOND
        self._clock, self._copies, self._latency = clock, Copies(), settings.latency * SECOND
        self._step, self._in_step = 0, 0

    @property
    def exhausted(self) -> bool:
        return self._ended and not self._waiting

    def steps_before(self, step: int) -> list[int]:
        """Those for which readings are waiting."""
        return sorted(each for each in self._waiting if each < step)

    def take(self, datagram: Datagram, arrived: int | None, position: float = 0.0) -> None:
        """`arrived` is its step, or None if there is no telling. `position` is the present, in steps."""
        if datagram.peer == ENDED:
            self._ended = True
            return
        if datagram.peer == CUT_OFF:
            if self._holding:
                self._holding.forget()
            return
        for step, (record, values) in self._placed(datagram, arrived, position):
            if step is None:
                self.intake.counts["of_unknown_age"] += 1
                self.intake.warn(
                    "stall", "this node was held up, and drops the readings that piled up meanwhile"
                )
                continue
            if step < 0:
                self.intake.counts["before_start"] += 1
                self.intake.warn(
                    "early",
                    "readings from before this node started are left out; `farstate fleet` takes those",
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
            reading = self._blank.copy()
            reading[self._rows] = values[: len(self._rows)]
            self._screen.blank(reading[: self._outputs])
            self._interpret(step, record, reading)
            for place, value in zip(self._told, values[len(self._rows) :].tolist(), strict=True):
                if abs(value) <= limits.MAGNITUDE:
                    self._truths.setdefault(step, self._unknown.copy())[place] = value
            self._waiting.setdefault(step, []).append(reading)

    def _interpret(self, step: int, record: Record, reading: Array) -> None:
        y, std = reading[: self._outputs], reading[self._outputs :]
        if self._fix_places:
            to_metres(y, self._fix_places, self._origin)
        if objection := self._frozen.look(y, std if len(std) else None):
            self.intake.warn("frozen", objection)
        if self._holding:
            spoken = np.zeros(len(reading), bool)
            spoken[self._rows] = self.intake.spoken(record)[: len(self._rows)]
            if not self._holding.note(step, reading, np.resize(spoken[: self._outputs], len(reading))):
                self.intake.warn("late change", LATE_CHANGE)

    def _placed(
        self, datagram: Datagram, arrived: int | None, position: float
    ) -> Iterator[tuple[int | None, tuple[Record, Array]]]:
        found, retained = self.intake.take_records(datagram), getattr(datagram.peer, "retained", False)
        if self._latency and arrived is not None:
            arrived = math.floor(position - self._latency / self._dt + 0.5)
        if (clock := self._clock) is None:
            if retained:
                self.intake.counts["retained"] += len(found)
            else:
                yield from ((arrived, each) for each in found)
            return
        now, texts = self._calendar(), [record.get(find(self._time, record) or "") for record, _ in found]
        times = clock.date_retained(texts, now) if retained else clock.date(texts, now)
        if clock.assumed:
            self.intake.warn(clock.subject, clock.assumed)
        for dated, each in zip(times, found, strict=True):
            if dated is None:
                self.intake.counts["retained"] += 1
            elif dated.mark is None:
                yield arrived, each
            elif self._copies.is_one(dated.mark, each[1], len(found)):
                self.intake.counts["duplicate"] += 1
            else:
                yield math.floor(position + (dated.time - now) / self._dt + 0.5), each

    def observe(self, step: int) -> Observation:
        if self._holding and step >= self._unobserved:
            self._unobserved, (when, held) = step + 1, self._holding.by(step)
            if held is not None:
                self._waiting.setdefault(when, []).append(held)
        return Observation(self._waiting.pop(step, []), self._truths.pop(step, None))

    def drive(self, u: Array) -> None:
        """The actuator's device does that."""

    def report(self) -> Counts:
        return {"readings": 0} | dict(+self.intake.counts)
