"""The estimator node's core. Each datagram passes once through decoding, admission, placing and delivery."""

from collections.abc import Callable

from estimator_node.admission import Admission
from estimator_node.control.loop import ControlLoop
from estimator_node.counting import LOST_COUNT
from estimator_node.gate import Arrival
from estimator_node.replies import Replies
from estimator_node.report import EstimatorReport
from estimator_node.scheduling.granting import Granting
from estimator_node.stream import Stream
from estimator_node.tracing import PROBE_REPLY
from runtime.core import COMMAND, CONTROL_ACK, REFERENCE, Datagram, Output
from runtime.estimation.estimator import USED
from runtime.wire.codec import BadPacket
from runtime.wire.messages import ControlAck, Data, PlanAck, ProbeReply

Observer = Callable[[Stream, Arrival, str, int | None], list[Output]]
"""Is given a packet, its fate, and its step if it was placed. It returns events, and changes nothing."""


class EstimatorCore:
    def __init__(
        self,
        admission: Admission,
        stream: Stream,
        replies: Replies,
        control: ControlLoop | None = None,
        observer: Observer | None = None,
        granting: Granting | None = None,
    ) -> None:
        self._granting = granting
        stream.grant = granting.decide if granting else None
        self._admission = admission
        self._stream = stream
        self._replies = replies
        self._control = control
        self._observer = observer
        self._probe_replies = 0

    @property
    def finished(self) -> bool:
        return self._stream.finished

    def next_wake(self) -> int | None:
        tick, control = self._stream.due, self._control.next_wake() if self._control else None
        return tick if tick is None or control is None else min(tick, control)

    def wake(self, now: int) -> list[Output]:
        tick = self._stream.due
        if tick is None or tick > now:
            return self._control.release(now) if self._control else []
        self._stream.punctuality.note(tick, now)
        return self._stream.tick(now)

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        if datagram.link in (COMMAND, REFERENCE):
            return self._control.hear(datagram, now) if self._control and not self.finished else []
        outputs: list[Output] = []
        try:
            arrival = self._admission.decode(datagram, now)
        except BadPacket as bad:
            self._count(datagram, "after_end" if self.finished else bad.reason)
        else:
            for admitted in self._admit(arrival, now, outputs):
                try:
                    self._take(admitted, now, outputs)
                except BadPacket as bad:
                    self._refuse(admitted, bad.reason, outputs)
        self._settle(outputs)
        return outputs

    def close(self) -> list[Output]:
        self._stream.close()
        if self._control and self._control.own:
            self._control.own.close()
        outputs: list[Output] = []
        self._settle(outputs)
        return outputs

    def report(self) -> EstimatorReport:
        stream, control = self._stream, self._control
        return {
            "steps": stream.published,
            "sent": dict(self._replies.station.sent),
            "timing": stream.punctuality.report(),
            "estimators": stream.estimators(),
            "probe_replies": self._probe_replies,
            "sensors": stream.sensors(),
            "fates": {CONTROL_ACK: dict(control.fates)} if control else {},
            "controller": dict(control.outside.intake.counts) if control and control.outside else None,
        }

    def _admit(self, arrival: Arrival, now: int, outputs: list[Output]) -> list[Arrival]:
        try:
            if self._stream.finished:
                raise BadPacket("after_end")
            admitted = self._admission.admit(arrival)
        except BadPacket as bad:
            reason = bad.reason
            if reason == "replayed":  # it may be an honest retry, whose first acknowledgement was lost
                outputs += self._replies.acknowledge(arrival, now, used=False)
                reason = "duplicate" if self._stream.may_be_retry(arrival.packet) else reason
            self._refuse(arrival, reason, outputs)
            return []
        if self._admission.counting.has_lost_count:
            self._stream.bank.warn(LOST_COUNT)
        if self._stream.timeline.is_foreign(arrival.packet):
            outputs += self._replies.probe(arrival, now)
        return admitted

    def _take(self, arrival: Arrival, now: int, outputs: list[Output]) -> None:
        stream, packet, message = self._stream, arrival.packet, arrival.packet.message
        if isinstance(message, Data):
            step = stream.place(packet, arrival.time, now, outputs)
            fate = stream.deliver(packet, message, step)
            if self._observer:
                outputs += self._observer(stream, arrival, fate, step)
            outputs += self._replies.acknowledge(arrival, now, fate in (USED, "duplicate"))
            if self._granting:
                outputs += self._granting.heard(arrival, step, now)
            if stream.is_ready_early(step):
                outputs += stream.tick(now)
        elif isinstance(message, ProbeReply):
            if message.session != self._replies.station.session or message.asked > now:
                raise BadPacket("old_session")
            self._probe_replies += 1
            if self._observer:
                outputs += self._observer(stream, arrival, PROBE_REPLY, None)
            stream.timeline.take_reply(packet, message, now)
        elif isinstance(message, ControlAck | PlanAck) and self._control:
            fate = self._control.inputs.acknowledge(message, stream.timeline.shift_of(packet), stream.step)
            self._control.fates[fate] += 1

    def _refuse(self, arrival: Arrival, reason: str, outputs: list[Output]) -> None:
        self._count(arrival.datagram, reason)
        if self._observer:
            outputs += self._observer(self._stream, arrival, reason, None)

    def _count(self, datagram: Datagram, reason: str) -> None:
        if datagram.link == CONTROL_ACK and self._control:
            self._control.fates[reason] += 1
        else:
            self._stream.bank.refuse(reason)

    def _settle(self, outputs: list[Output]) -> None:
        for arrival in self._admission.take_unproven(closing=self._stream.finished):
            self._count(arrival.datagram, "unproven")
        if self._stream.bank.notices:
            outputs += self._stream.bank.take_notices()
