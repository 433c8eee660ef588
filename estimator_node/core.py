"""The estimator node's core: take packets as they come, and publish one estimate for every step."""

from collections import Counter
from dataclasses import dataclass, replace

from estimator_node.bank import Bank
from estimator_node.controller import ControlLaw
from estimator_node.timeline import Timeline
from runtime.clocks.steps import Punctuality, nanoseconds
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK, Datagram, Output, Report
from runtime.estimation.estimator import USED
from runtime.wire.codec import BadPacket
from runtime.wire.messages import ACK_HISTORY, Control, ControlAck, Data, DataAck, LocalEstimate, Samples
from runtime.wire.station import Station

_LONGEST_CATCH_UP = 1000  # steps published in arrears when the first packet reveals the timeline


@dataclass(frozen=True)
class Schedule:
    dt: float
    deadline: float
    """Seconds from a step's sampling to its estimate."""
    on_arrival: bool = False
    """Publish sooner, as soon as the step's sample is in."""
    steps: int | None = None


class EstimatorCore:
    def __init__(
        self,
        bank: Bank,
        station: Station,
        timeline: Timeline,
        schedule: Schedule,
        started: int = 0,
        law: ControlLaw | None = None,
        sends_control: bool = False,
        acknowledges: bool = False,
    ) -> None:
        self.finished = False
        self._bank = bank
        self._station = station
        self._timeline = timeline
        self._schedule = schedule
        self._started = started
        self._law = law
        self._sends_control = sends_control
        self._acknowledges = acknowledges
        self._first = self._step = 0
        self._punctuality = Punctuality(schedule.dt)
        self._ack_fates: Counter[str] = Counter()
        self._next_unacknowledged = 0

    def next_wake(self) -> int | None:
        if self.finished or self._timeline.grid is None:
            return None
        return self._timeline.grid.time_of(self._step) + nanoseconds(self._schedule.deadline)

    def wake(self, now: int) -> list[Output]:
        self._punctuality.note(self.next_wake() or now, now)
        return self._tick()

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        outputs: list[Output] = []
        try:
            self._take(datagram, now, outputs)
        except BadPacket as bad:
            if datagram.link == DATA:
                self._bank.refuse(bad.reason)
            else:
                self._ack_fates[bad.reason] += 1
        return [*outputs, *self._bank.take_notices()]

    def close(self) -> list[Output]:
        self.finished = True
        return []

    def report(self) -> Report:
        return {
            "steps": self._step - self._first,
            "sent": dict(self._station.sent),
            "late": self._punctuality.late,
            "worst_lateness": self._punctuality.worst,
            "estimators": self._bank.report(),
            "fates": {CONTROL_ACK: dict(self._ack_fates)},
        }

    def _take(self, datagram: Datagram, now: int, outputs: list[Output]) -> None:
        if self.finished:
            raise BadPacket("after_end")
        packet = self._station.codec.decode(datagram.payload)
        message = packet.message
        if isinstance(message, ControlAck) and datagram.link == CONTROL_ACK and self._timeline.grid:
            self._ack_fates[self._acknowledge(message, self._timeline.shift_of(packet.session))] += 1
            return
        if not (isinstance(message, Data) and datagram.link == DATA):
            raise BadPacket("wrong_kind")

        joining = self._timeline.grid is None
        shift = self._timeline.place(packet, now)
        if joining:
            outputs += self._join(message.step, now)
        fate = self._bank.deliver(_shifted(message, shift))
        if self._acknowledges:  # whatever its fate: sending it again would not help
            ack = DataAck(message.step, packet.session, packet.sequence, used=fate in (USED, "duplicate"))
            outputs.append(self._station.send(DATA_ACK, ack, now, datagram.peer)[1])
        if self._schedule.on_arrival and message.step + shift == self._step and not self.finished:
            outputs += self._tick()

    def _join(self, step: int, now: int) -> list[Output]:
        """Begin at the first step sampled since this node started, and publish those that are overdue."""
        grid = self._timeline.grid
        assert grid is not None
        first_heard = min(step, grid.step_at(self._started) + 1)
        self._first = self._step = max(0, first_heard, grid.step_at(now) - _LONGEST_CATCH_UP)
        self._bank.start_at(self._first)
        self._note_end()
        outputs: list[Output] = []
        while (due := self.next_wake()) is not None and due < now:
            outputs += self._tick(in_arrears=True)
        return outputs

    def _tick(self, in_arrears: bool = False) -> list[Output]:
        step = self._step
        published = self._bank.publish(step)
        outputs: list[Output] = []
        if self._law and not (in_arrears and self._sends_control):  # too late to act: the plant had 0
            u = self._law(next(iter(published.estimates.values())))
            self._bank.command(step, u)
            session, shift = self._timeline.current()
            if self._sends_control and self._timeline.grid and step >= shift:
                control = Control(step - shift, session, u)
                outputs.append(self._station.send(CONTROL, control, self._timeline.grid.time_of(step))[1])
        self._step += 1
        self._note_end()
        return [*outputs, published]

    def _note_end(self) -> None:
        self.finished = self._schedule.steps is not None and self._step >= self._schedule.steps

    def _acknowledge(self, ack: ControlAck, shift: int) -> str:
        """Each acknowledgement repeats the recent past, so it also makes up for those that were lost."""
        newest = ack.step + shift
        if newest > self._step + _LONGEST_CATCH_UP:
            return "too_early"
        if newest < self._next_unacknowledged:
            return "superseded"
        fates = []
        for step in range(max(newest - ACK_HISTORY + 1, self._next_unacknowledged, shift), newest + 1):
            fates += self._bank.acknowledge(step, bool(ack.applied >> (newest - step) & 1))
        self._next_unacknowledged = newest + 1
        return USED if USED in fates else fates[-1]


def _shifted(message: Data, shift: int) -> Data:
    if not shift:
        return message
    if isinstance(message, LocalEstimate):
        return replace(message, step=message.step + shift)
    return Samples(tuple(sample._replace(step=sample.step + shift) for sample in message.samples))
