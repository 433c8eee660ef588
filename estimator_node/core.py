"""The estimator node's core: take packets as they come, and publish one estimate for every step."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from estimator_node.bank import Bank
from estimator_node.control_loop import ControlLoop
from estimator_node.gate import Arrival, Gate
from estimator_node.health import STEPS_BETWEEN_CHECKS, Health
from estimator_node.prober import Prober
from estimator_node.timeline import Timeline
from runtime.clocks.steps import SECOND, Punctuality, nanoseconds
from runtime.core import (
    COMMAND,
    CONTROL_ACK,
    DATA,
    DATA_ACK,
    Datagram,
    Event,
    Output,
    Report,
    kind_of,
    lane,
    reverse,
)
from runtime.estimation.estimator import USED
from runtime.wire.codec import BadPacket
from runtime.wire.messages import ControlAck, Data, DataAck, LocalEstimate, Probe, ProbeReply, Samples
from runtime.wire.station import Station

_LONGEST_CATCH_UP = 1000  # steps published in arrears when the first packet reveals the timeline
PROBE_REPLY = "probe_reply"
_ON_DATA_LINK = (Samples, LocalEstimate, ProbeReply)


@dataclass(frozen=True)
class Sensor:
    """What the estimator node knows of a sensor."""

    name: str
    wants_acks: bool
    every: int
    """Steps between its packets, where that is fixed; otherwise 1."""


@dataclass(frozen=True)
class Schedule:
    dt: float
    deadline: float
    """Seconds from a step's sampling to its estimate."""
    on_arrival: bool = False
    """Publish sooner, as soon as the step's samples are in."""
    steps: int | None = None
    started: int = 0


@dataclass(slots=True)
class Heard(Event):
    """A packet of this step has met its fate at the first estimator."""

    step: int
    sensor: int
    session: int
    sequence: int
    fate: str
    steps_late: int
    delay: float | None
    """Seconds since its step's sampling. None if it was refused before it was placed, or is a probe reply."""


class EstimatorCore:
    def __init__(
        self,
        bank: Bank,
        station: Station,
        timeline: Timeline,
        schedule: Schedule,
        sensors: Sequence[Sensor],
        control: ControlLoop | None,
        gate: Gate | None,
        prober: Prober | None,
        health: Health,
        *,
        tracing: bool = False,
    ) -> None:
        self._tracing = tracing
        self.finished = False
        self._bank = bank
        self._station = station
        self._timeline = timeline
        self._schedule = schedule
        self._sensors = sensors
        self._control = control
        self._gate = gate
        self._prober = prober
        self._health, self._lateness = health, health.lateness
        self._first = self._step = 0
        self._punctuality = Punctuality(schedule.dt)
        self._heard = [0] * len(sensors)
        self._probe_replies = 0
        self._deadline = nanoseconds(schedule.deadline)
        self._due: int | None = None
        self._plan()

    def next_wake(self) -> int | None:
        control = self._control.next_wake() if self._control else None
        return self._due if self._due is None or control is None else min(self._due, control)

    def wake(self, now: int) -> list[Output]:
        tick = self._due
        if tick is None or tick > now:
            return self._control.release(now) if self._control else []
        self._punctuality.note(tick, now)
        return self._tick(now)

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        if datagram.link == COMMAND:
            return self._control.hear(datagram, now) if self._control and not self.finished else []
        outputs: list[Output] = []
        try:
            arrivals = self._admit(datagram, now, outputs)
        except BadPacket as bad:
            arrivals = []
            self._refuse(datagram, bad.reason)
            outputs += self._trace_unplaced(datagram, bad.reason)
        for arrival in arrivals:
            try:
                self._take(arrival, now, outputs)
            except BadPacket as bad:
                self._refuse(arrival.datagram, bad.reason)
                outputs += self._trace_unplaced(arrival.datagram, bad.reason)
        if self._gate:
            self._count_unproven(self._gate)
        return [*outputs, *self._bank.take_notices()] if self._bank.notices else outputs

    def close(self) -> list[Output]:
        self.finished, self._due = True, None
        if self._gate:
            self._count_unproven(self._gate)
        return [*self._bank.take_notices()]

    def report(self) -> Report:
        clocks, control = self._timeline.report(), self._control
        return {
            "steps": self._step - self._first,
            "sent": dict(self._station.sent),
            "timing": self._punctuality.report(),
            "estimators": {
                name: entry | self._health.report(name) for name, entry in self._bank.report().items()
            },
            "probe_replies": self._probe_replies,
            "sensors": {
                sensor.name: {
                    "heard": self._heard[index],
                    "age": self._age_of(index),
                    "clock": clocks.get(index),
                }
                for index, sensor in enumerate(self._sensors)
            },
            "fates": {CONTROL_ACK: dict(control.fates)} if control else {},
            "controller": dict(control.external.intake.counts) if control and control.external else None,
        }

    def _age_of(self, sensor: int) -> int | None:
        newest = self._timeline.newest(sensor)
        return None if newest is None else max(self._step - 1 - newest, 0)

    def _plan(self) -> None:
        """Call when the step or the grid has changed."""
        grid, steps = self._timeline.grid, self._schedule.steps
        self.finished = steps is not None and self._step >= steps
        self._due = None if self.finished or grid is None else grid.time_of(self._step) + self._deadline

    def _admit(self, datagram: Datagram, now: int, outputs: list[Output]) -> list[Arrival]:
        if self.finished:
            raise BadPacket("after_end")
        packet = self._station.codec.decode(datagram.payload)
        is_data, arrival = kind_of(datagram.link) == DATA, Arrival(datagram, packet, now)
        if not isinstance(packet.message, _ON_DATA_LINK if is_data else ControlAck):
            raise BadPacket("wrong_kind")
        if packet.sensor >= len(self._sensors):
            raise BadPacket("unknown_sensor")
        try:
            admitted = self._gate.admit(arrival) if self._gate else [arrival]
        except BadPacket:  # it may be an honest retry, whose first acknowledgement was lost
            outputs += self._acknowledge(arrival, now, used=False)
            raise
        foreign = self._timeline.is_foreign(packet) and isinstance(packet.message, Data)
        if foreign and self._prober and self._prober.is_due(packet.session, now):
            outputs.append(self._reply(arrival, Probe(0, packet.session), now))
        return admitted

    def _take(self, arrival: Arrival, now: int, outputs: list[Output]) -> None:
        packet, message = arrival.packet, arrival.packet.message
        if isinstance(message, Data):
            self._take_data(arrival, message, now, outputs)
        elif isinstance(message, ProbeReply):
            if message.session != self._station.session or message.asked > now:
                raise BadPacket("old_session")
            self._probe_replies += 1
            outputs += self._trace_unplaced(arrival.datagram, PROBE_REPLY)
            self._timeline.take_reply(packet, message, now)
        elif isinstance(message, ControlAck) and self._control:
            self._control.fates[
                self._control.acknowledge(message, self._timeline.shift_of(packet), self._step)
            ] += 1

    def _take_data(self, arrival: Arrival, message: Data, now: int, outputs: list[Output]) -> None:
        packet, grid = arrival.packet, self._timeline.grid
        shift = self._timeline.place(packet, arrival.time)
        if grid is not self._timeline.grid:
            outputs += self._follow_grid(message.step, now, joining=grid is None)
        self._heard[packet.sensor] += 1
        fate = self._bank.deliver(_shifted(message, shift) if shift else message)
        late = self._step - message.step - shift
        if fate != "duplicate" and not (
            self._sensors[packet.sensor].wants_acks and self._health.is_retry(packet)
        ):
            self._lateness[late if late > 0 else 0] += 1
        if self._tracing and (grid := self._timeline.grid):
            step, delay = self._step - late, (arrival.time - grid.time_of(self._step - late)) / SECOND
            outputs.append(
                Heard(step, packet.sensor, packet.session, packet.sequence, fate, max(late, 0), delay)
            )
        if self._sensors[packet.sensor].wants_acks:
            outputs += self._acknowledge(arrival, now, used=fate in (USED, "duplicate"))
        if self._schedule.on_arrival and message.step + shift == self._step and self._all_are_in():
            outputs += self._tick(now)

    def _follow_grid(self, step: int, now: int, joining: bool) -> list[Output]:
        """Steps that the move makes overdue are not counted as late: the clock was wrong, not we slow."""
        behind, outputs = self._due is not None and self._due < now, []
        if joining:
            self._join(step, now)
        self._plan()
        while not behind and self._due is not None and self._due < now:
            outputs += self._tick(now, in_arrears=True)
        return outputs

    def _all_are_in(self) -> bool:
        for index, sensor in enumerate(self._sensors if len(self._sensors) > 1 else ()):
            newest = self._timeline.newest(index)
            if newest is None or self._step - newest >= sensor.every:
                return False
        return not self.finished

    def _acknowledge(self, arrival: Arrival, now: int, used: bool) -> list[Output]:
        """Whatever the packet's fate, since sending it again would not help."""
        packet = arrival.packet
        if not (isinstance(packet.message, Data) and self._sensors[packet.sensor].wants_acks):
            return []
        return [
            self._reply(arrival, DataAck(packet.message.step, packet.session, packet.sequence, used), now)
        ]

    def _reply(self, arrival: Arrival, message: DataAck | Probe, now: int) -> Datagram:
        """It is counted under its sensor's link, and goes back the way that the packet came."""
        sensor, came = arrival.packet.sensor, arrival.datagram
        payload = self._station.send(lane(DATA_ACK, sensor), message, now, sensor=sensor)[1].payload
        return Datagram(reverse(came.link), payload, came.peer)

    def _refuse(self, datagram: Datagram, reason: str) -> None:
        if datagram.link == CONTROL_ACK and self._control:
            self._control.fates[reason] += 1
        else:
            self._bank.refuse(reason)

    def _trace_unplaced(self, datagram: Datagram, fate: str) -> list[Output]:
        """Its sequence number must not be taken for a loss."""
        if self._tracing and kind_of(datagram.link) == DATA:
            with contextlib.suppress(BadPacket):
                packet = self._station.codec.decode(datagram.payload)
                step = max(self._step - 1, 0)
                return [Heard(step, packet.sensor, packet.session, packet.sequence, fate, 0, None)]
        return []

    def _count_unproven(self, gate: Gate) -> None:
        for arrival in gate.take_discarded(closing=self.finished):
            self._refuse(arrival.datagram, "unproven")

    def _join(self, step: int, now: int) -> None:
        """Begin at the first step sampled since this node started."""
        grid = self._timeline.grid
        assert grid is not None
        first_heard = min(step, grid.step_at(self._schedule.started) + 1)
        self._first = self._step = max(0, first_heard, grid.step_at(now) - _LONGEST_CATCH_UP)
        self._bank.start_at(self._first)

    def _tick(self, now: int, in_arrears: bool = False) -> list[Output]:
        published = self._bank.publish(self._step)
        self._step += 1
        self._plan()
        outputs: list[Output] = [published]
        if self._control:
            outputs[:0] = self._control.act(next(iter(published.estimates.values())), now, in_arrears)
        if not self._step % STEPS_BETWEEN_CHECKS:
            outputs += self._health.check()
        return outputs


def _shifted(message: Data, shift: int) -> Data:
    if isinstance(message, LocalEstimate):
        return replace(message, step=message.step + shift)
    return Samples(tuple(sample._replace(step=sample.step + shift) for sample in message.samples))
