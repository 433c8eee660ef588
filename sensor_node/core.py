"""The sensor node's core: once a step, actuate, sample and send."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array
from runtime.clocks.steps import Punctuality, StepGrid
from runtime.core import CONTROL, CONTROL_ACK, DATA, Datagram, Event, Output, Report
from runtime.wire.codec import BadPacket
from runtime.wire.messages import Control, Sample, Samples
from runtime.wire.station import Station
from sensor_node.actuator import Actuator
from sensor_node.sources.source import Source


@dataclass(frozen=True, slots=True)
class Truth(Event):
    """The real states and targets at a step, NaN where unknown. It never crosses the emulated network."""

    step: int
    values: Array


class SensorCore:
    def __init__(
        self,
        source: Source,
        station: Station,
        grid: StepGrid,
        steps: int | None,
        actuator: Actuator | None = None,
        acknowledge_control: bool = True,
    ) -> None:
        self.finished = False
        self._source = source
        self._station = station
        self._grid = grid
        self._steps = steps
        self._actuator = actuator
        self._acknowledge_control = acknowledge_control
        self._controller: Hashable = None  # where acknowledgements go
        self._step = 0
        self._punctuality = Punctuality(grid.dt)
        self._fates: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def next_wake(self) -> int | None:
        return None if self.finished else self._grid.time_of(self._step)

    def wake(self, now: int) -> list[Output]:
        step, time = self._step, self._grid.time_of(self._step)
        self._punctuality.note(time, now)
        outputs = self._actuate() if step else []
        observation = self._source.observe(step)
        for index, y in enumerate(observation.readings):
            if not np.isnan(y).all():
                outputs.append(self._station.send(DATA, Samples((Sample(step, index, y),)), time)[1])
        if observation.truth is not None:
            outputs.append(Truth(step, observation.truth))
        self._step += 1
        self.finished = self._step == self._steps
        return outputs

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        try:
            fate = "after_end" if self.finished else self._take(datagram)
        except BadPacket as bad:
            fate = bad.reason
        self._fates[datagram.link][fate] += 1
        return []

    def close(self) -> list[Output]:
        self.finished = True
        return []

    def report(self) -> Report:
        return {
            "steps": self._step,
            "sent": dict(self._station.sent),
            "late": self._punctuality.late,
            "worst_lateness": self._punctuality.worst,
            "source": self._source.report(),
            "fates": {link: dict(fates) for link, fates in self._fates.items()},
        }

    def _take(self, datagram: Datagram) -> str:
        message = self._station.codec.decode(datagram.payload).message
        if not (isinstance(message, Control) and datagram.link == CONTROL and self._actuator):
            return "wrong_kind"
        if message.session not in (0, self._station.session):
            return "old_session"
        self._controller = datagram.peer
        return self._actuator.receive(message)

    def _actuate(self) -> list[Output]:
        if self._actuator is None:
            return []
        u, ack = self._actuator.close_step()
        self._source.drive(u)
        if not self._acknowledge_control:
            return []
        return [self._station.send(CONTROL_ACK, ack, self._grid.time_of(ack.step), self._controller)[1]]
