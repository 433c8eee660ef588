"""The sensor node's core: once a step, actuate, sample and send."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from runtime.arrays import Array
from runtime.clocks.steps import Punctuality, StepGrid
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK, Datagram, Event, Output, Report
from runtime.estimation.estimator import USED
from runtime.wire.codec import BadPacket
from runtime.wire.messages import Control, DataAck
from runtime.wire.station import Station
from sensor_node.actuator import Actuator
from sensor_node.sender import Sender
from sensor_node.sources.source import Source
from sensor_node.unacknowledged import Unacknowledged


@dataclass(frozen=True, slots=True)
class Truth(Event):
    """The real states and targets at a step, NaN where unknown. It never crosses the emulated network."""

    step: int
    values: Array


class SensorCore:
    def __init__(
        self,
        source: Source,
        sender: Sender,
        station: Station,
        grid: StepGrid,
        steps: int | None,
        unacknowledged: Unacknowledged | None = None,
        actuator: Actuator | None = None,
    ) -> None:
        self.finished = False
        self._source = source
        self._sender = sender
        self._station = station
        self._grid = grid
        self._steps = steps
        self._unacknowledged = unacknowledged
        self._actuator = actuator
        self._controller: Hashable = None  # where acknowledgements go
        self._step = 0
        self._retransmitted = 0
        self._punctuality = Punctuality(grid.dt)
        self._fates: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def next_wake(self) -> int | None:
        if self.finished:
            return None
        sampling = self._grid.time_of(self._step)
        retry = self._unacknowledged.next_retry() if self._unacknowledged else None
        return sampling if retry is None else min(sampling, retry)

    def wake(self, now: int) -> list[Output]:
        outputs = self._sample(now) if self._grid.time_of(self._step) <= now else []
        if self._unacknowledged:
            again = self._unacknowledged.retry(now)
            self._retransmitted += len(again)
            outputs += again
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
            "sent": dict(self._station.sent + Counter({DATA: self._retransmitted})),
            "retransmitted": self._retransmitted,
            "late": self._punctuality.late,
            "worst_lateness": self._punctuality.worst,
            "source": self._source.report(),
            "fates": {link: dict(fates) for link, fates in self._fates.items()},
        }

    def _sample(self, now: int) -> list[Output]:
        step, time = self._step, self._grid.time_of(self._step)
        self._punctuality.note(time, now)
        outputs = self._actuate() if step else []
        observation = self._source.observe(step)
        for message in self._sender.step(step, observation.readings):
            sequence, datagram = self._station.send(DATA, message, time)
            if self._unacknowledged:
                self._unacknowledged.add(sequence, message, datagram, now)
            outputs.append(datagram)
        if observation.u is not None:
            self._sender.applied(step, observation.u)
        if observation.truth is not None:
            outputs.append(Truth(step, observation.truth))
        self._step += 1
        self.finished = self._step == self._steps
        return outputs

    def _take(self, datagram: Datagram) -> str:
        message = self._station.codec.decode(datagram.payload).message
        if isinstance(message, Control | DataAck) and message.session not in (0, self._station.session):
            return "old_session"
        if isinstance(message, Control) and datagram.link == CONTROL and self._actuator:
            self._controller = datagram.peer
            return self._actuator.receive(message)
        if isinstance(message, DataAck) and datagram.link == DATA_ACK and self._unacknowledged:
            contents = self._unacknowledged.acknowledge(message.sequence)
            if contents is not None and message.used:
                self._sender.delivered(contents)
            return "duplicate" if contents is None else USED
        return "wrong_kind"

    def _actuate(self) -> list[Output]:
        if self._actuator is None:
            return []
        u, ack = self._actuator.close_step()
        self._source.drive(u)
        self._sender.applied(ack.step, u)
        if not self._actuator.acknowledges:
            return []
        return [self._station.send(CONTROL_ACK, ack, self._grid.time_of(ack.step), self._controller)[1]]
