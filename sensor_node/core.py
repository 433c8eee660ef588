"""The sensor node's core: once a step, actuate, sample and send."""

from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from runtime.arrays import Array
from runtime.clocks.steps import SECOND, Punctuality, StepGrid
from runtime.core import (
    CONTROL,
    CONTROL_ACK,
    DATA,
    DATA_ACK,
    POLL,
    READING,
    Counts,
    Datagram,
    Event,
    NodeReport,
    Notice,
    Output,
    kind_of,
    lane,
)
from runtime.estimation.estimator import USED
from runtime.wire.codec import BadPacket
from runtime.wire.messages import Control, DataAck, Grant, Packet, Plan, Probe, ProbeReply
from runtime.wire.station import Station
from sensor_node.actuator import Actuator
from sensor_node.faults import Faults
from sensor_node.sender import Sender
from sensor_node.sources.live import LiveSource
from sensor_node.sources.source import Source, SourceReport
from sensor_node.unacknowledged import Unacknowledged

_INPUTS_LATE = (
    "inputs come too late to be applied ({:.0%} of recent ones); "
    'set [control] horizon = "auto", or shorten deadline'
)
_GRANTS_LATE = "most grants come after their step, so the sensor stays silent; raise [schedule] lead"
_STALL = SECOND // 20  # after a longer one, the readings that were waiting are of unknown age


@dataclass(slots=True)
class Truth(Event):
    """The real states and targets at a step, NaN where unknown. It never crosses the emulated network."""

    step: int
    values: Array


@dataclass(slots=True)
class Sent(Event):
    """A packet of this step has left, for the first time."""

    step: int


@dataclass(slots=True)
class Read(Event):
    """A reading, or the input that acted from `step`, for a sensor that keeps a log."""

    sensor: int
    step: int
    values: Array
    is_input: bool = False


class SensorReport(NodeReport):
    steps: int
    sent: Counts
    retransmitted: Counts
    """These two are by link."""
    fates: dict[str, Counts]
    """Of what arrived, by link."""
    sources: dict[str, SourceReport]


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
        *,
        faults: tuple[Faults | None, Faults | None] = (None, None),
        tracing: bool = False,
        keeps: bool = False,
    ) -> None:
        """`faults` are those of its readings, and of its actuator."""
        self._tracing, self._keeps = tracing, keeps
        self._reading_faults, self._input_faults = faults
        self.finished = False
        self.name = sender.name
        self._source = source
        self._live = source if isinstance(source, LiveSource) else None
        self._data = lane(DATA, station.sensor)
        self._last_probe = (0, -1)  # the session that sent it, and when
        self._sender = sender
        self._station = station
        self._grid = grid
        self._steps = steps
        self._unacknowledged = unacknowledged
        self._actuator = actuator
        self._on_their_way = deque([(actuator.rest, actuator.rest)] * actuator.rules.lag if actuator else [])
        self._controller: Hashable = None  # where acknowledgements go
        self._last_input = (0, -1)  # its session and sequence
        self._warned = self._warned_of_grants = False
        self._backlog_until = 0
        self._step, self._sampling = 0, grid.time_of(0)
        self._retransmitted = 0
        self._punctuality = Punctuality(grid.dt)
        self._fates: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def next_wake(self) -> int | None:
        if self.finished:
            return None
        retry = self._unacknowledged.next_retry() if self._unacknowledged else None
        return self._sampling if retry is None else min(self._sampling, retry)

    def wake(self, now: int) -> list[Output]:
        outputs = self._sample(now) if self._sampling <= now else []
        if self._unacknowledged:
            again = self._unacknowledged.retry(now)
            self._retransmitted += len(again)
            outputs += again
        return outputs

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        outputs: list[Output] = []
        if kind_of(datagram.link) == READING:
            return self._read(self._live, datagram, now) if self._live and not self.finished else []
        try:
            fate = "after_end" if self.finished else self._take(datagram, now, outputs)
        except BadPacket as bad:
            fate = bad.reason
        self._fates[datagram.link][fate] += 1
        return outputs

    def close(self) -> list[Output]:
        """A real actuator is left at rest."""
        running, self.finished = not self.finished, True
        return [*self._actuator.to_device(self._actuator.rest)] if self._actuator and running else []

    def report(self) -> SensorReport:
        return {
            "steps": self._step,
            "sent": dict(self._station.sent + Counter({self._data: self._retransmitted})),
            "retransmitted": {self._data: self._retransmitted} if self._retransmitted else {},
            "timing": self._punctuality.report(),
            "sources": {self.name: self._source.report()},
            "fates": {link: dict(fates) for link, fates in self._fates.items()},
        }

    def _sample(self, now: int) -> list[Output]:
        step, time = self._step, self._sampling
        self._sampling = self._grid.time_of(step + 1)
        self._punctuality.note(time, now)
        if self._live:
            self._note_stall(now)
        outputs = (
            self._actuate(self._actuator, overdue=now >= self._sampling) if self._actuator and step else []
        )
        observation = self._source.observe(step)
        if observation.u is not None:
            self._sender.applied(step, observation.u)
        outputs += self._send(step, observation.readings, now)
        if self._live:
            outputs += self._send_earlier(self._live, now)
            if self._live.polled:
                outputs.append(Datagram(lane(POLL, self._station.sensor), b""))
        if observation.truth is not None:
            outputs.append(Truth(step, observation.truth))
        self._step += 1
        if self._step == self._steps or (self._live and self._live.exhausted):
            outputs += self.close()
        return outputs

    def _read(self, source: LiveSource, datagram: Datagram, now: int) -> list[Output]:
        """A reading that is early for its step waits for it. One that is late goes at once."""
        step = max(self._grid.nearest(now), self._step - 1, 0)
        self._note_stall(now)
        source.take(
            datagram,
            None if now < self._backlog_until else step,
            (now - self._grid.origin) / (self._grid.dt * SECOND),
        )
        return [*self._send_earlier(source, now), *source.intake.take_notices()]

    def _send_earlier(self, source: LiveSource, now: int) -> list[Output]:
        late: list[Output] = []
        for step in source.steps_before(self._step):
            observation = source.observe(step)
            late += self._send(step, observation.readings, now)
            if observation.truth is not None:
                late.append(Truth(step, observation.truth))
        return late

    def _note_stall(self, now: int) -> None:
        if now > self._grid.time_of(self._step + 1) + _STALL:
            self._backlog_until = now + _STALL // 2

    def _send(self, step: int, readings: Sequence[Array], now: int) -> list[Output]:
        if self._reading_faults:
            readings = [self._reading_faults.spoil(step, y) for y in readings]
        outputs: list[Output] = [Read(self._station.sensor, step, y) for y in readings] if self._keeps else []
        for message in self._sender.step(step, readings):
            sequence, datagram = self._station.send(self._data, message, self._grid.time_of(step))
            if self._unacknowledged:
                self._unacknowledged.add(sequence, message, datagram, now)
            outputs.append(datagram)
            if self._tracing:
                outputs.append(Sent(step))
        return outputs

    def _take(self, datagram: Datagram, now: int, outputs: list[Output]) -> str:
        packet, link = self._station.codec.decode(datagram.payload), kind_of(datagram.link)
        message = packet.message
        if isinstance(message, Control | Plan | DataAck | Probe | Grant) and not self._is_for_us(
            packet, message.session
        ):
            return "old_session"
        if isinstance(message, Control | Plan) and link == CONTROL and self._actuator:
            if isinstance(message, Plan) and self._actuator.rules.history is None:
                return "wrong_kind"  # our acknowledgements could not tell what became of it
            plan = message.inputs if isinstance(message, Plan) else message.u[None]
            fate = self._actuator.receive(packet.session, message.step, plan)
            is_newest = packet.session != self._last_input[0] or packet.sequence > self._last_input[1]
            if is_newest and fate != "old_session":
                self._controller, self._last_input = datagram.peer, (packet.session, packet.sequence)
            if fate == "too_late" and not self._warned and (share := self._actuator.share_too_late()):
                self._warned = True
                outputs.append(Notice(_INPUTS_LATE.format(share)))
            return fate
        if isinstance(message, Probe) and link == DATA_ACK:
            if packet.session == self._last_probe[0] and packet.time <= self._last_probe[1]:
                return "superseded"
            self._last_probe = packet.session, packet.time
            outputs.append(self._station.send(self._data, ProbeReply(0, *self._last_probe), now)[1])
            return USED
        if isinstance(message, Grant) and link == DATA_ACK and (permission := self._sender.permission):
            fate = permission.hear(message, self._step)
            if permission.is_mostly_late and not self._warned_of_grants:
                self._warned_of_grants = True
                outputs.append(Notice(_GRANTS_LATE))
            return fate
        if isinstance(message, DataAck) and link == DATA_ACK and self._unacknowledged:
            contents = self._unacknowledged.acknowledge(message.sequence)
            if contents is not None and message.used:
                self._sender.acknowledged(contents)
            return "duplicate" if contents is None else USED
        return "wrong_kind"

    def _is_for_us(self, packet: Packet, session: int) -> bool:
        """With a key, "any session" must come from our own clock, or a recording of it would always work."""
        if session == 0:
            return not self._station.codec.keyed or packet.clock == self._station.clock
        return session == self._station.session

    def _actuate(self, actuator: Actuator, overdue: bool) -> list[Output]:
        applied, ack = actuator.close_step(overdue)
        meant = applied.u
        if self._input_faults:  # which the actuator does not know of, so it reports what it meant
            applied.u = self._input_faults.spoil(applied.step, meant)
        self._on_their_way.append((meant, applied.u))
        meant, u = self._on_their_way.popleft()
        self._source.drive(u)
        self._sender.applied(ack.step, meant)
        outputs: list[Output] = [applied] if overdue else [*actuator.to_device(applied.u), applied]
        if self._keeps:
            outputs.append(Read(self._station.sensor, ack.step, u, is_input=True))
        if actuator.acknowledges:
            outputs.append(
                self._station.send(CONTROL_ACK, ack, self._grid.time_of(ack.step), self._controller)[1]
            )
        return outputs
