"""Decoding a datagram, and deciding whether its packet may be used."""

from estimator_node.counting import Counting
from estimator_node.gate import Arrival, Gate
from runtime.clocks.steps import SECOND
from runtime.core import DATA, Datagram, kind_of
from runtime.wire.codec import BadPacket, Codec
from runtime.wire.messages import (
    SHORT_COUNT,
    STEP_COUNT,
    ControlAck,
    LocalEstimate,
    PlanAck,
    ProbeReply,
    Samples,
)

_ON_DATA_LINK = (Samples, LocalEstimate, ProbeReply)
_ACKNOWLEDGEMENTS = (ControlAck, PlanAck)
_PATIENCE, _HELD = 2 * SECOND, 10_000  # with a sensor that answers no probe


class Lobby:
    """Holds the first packets from another host until it has answered a probe.

    The first to come may be a retry of long ago, and only the answer shows what time it is there.
    """

    def __init__(self, clock: int, session: int) -> None:
        self._clock, self._session = clock, session
        self._open = False
        self.held: list[Arrival] = []

    def admit(self, arrivals: list[Arrival]) -> list[Arrival]:
        if self._open or not arrivals:
            return arrivals
        self.held += arrivals
        first, last = self.held[0], self.held[-1]
        answered = (
            isinstance(last.packet.message, ProbeReply) and last.packet.message.session == self._session
        )
        gave_up = last.time - first.time > _PATIENCE or len(self.held) > _HELD
        if not (answered or gave_up or last.packet.clock == self._clock):
            return []
        self._open, admitted, self.held = True, self.held, []
        return [last, *admitted[:-1]]


class Admission:
    """Each method raises BadPacket for what it refuses. There is a `gate` if packets are signed."""

    def __init__(
        self,
        codec: Codec,
        sensors: int,
        counting: Counting,
        gate: Gate | None = None,
        lobby: Lobby | None = None,
    ) -> None:
        self.counting = counting
        self._codec = codec
        self._sensors = sensors
        self._gate, self._lobby = gate, lobby

    def decode(self, datagram: Datagram, now: int) -> Arrival:
        return Arrival(datagram, self._codec.decode(datagram.payload), now)

    def admit(self, arrival: Arrival) -> list[Arrival]:
        """What may now be used: nothing yet, this arrival, or it and those that were held for its session."""
        packet, is_data = arrival.packet, kind_of(arrival.datagram.link) == DATA
        if not isinstance(packet.message, _ON_DATA_LINK if is_data else _ACKNOWLEDGEMENTS):
            raise BadPacket("wrong_kind")
        if packet.sensor >= self._sensors:
            raise BadPacket("unknown_sensor")
        admitted = self._gate.admit(arrival) if self._gate else [arrival]
        if packet.clock in (SHORT_COUNT, STEP_COUNT) or self.counting.by_arrival:
            for each in admitted:
                each.packet = self.counting.dated(each.packet, each.time)
            return admitted
        return self._lobby.admit(admitted) if self._lobby else admitted

    def take_unproven(self, *, closing: bool = False) -> list[Arrival]:
        """The packets that were held for a proof which never came."""
        unproven = self._gate.take_discarded(closing=closing) if self._gate else []
        if closing and self._lobby:
            unproven, self._lobby.held = unproven + self._lobby.held, []
        return unproven
