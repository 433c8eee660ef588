"""Decoding a datagram, and deciding whether its packet may be used."""

from estimator_node.gate import Arrival, Gate
from runtime.core import DATA, Datagram, kind_of
from runtime.wire.codec import BadPacket, Codec
from runtime.wire.messages import ControlAck, LocalEstimate, ProbeReply, Samples

_ON_DATA_LINK = (Samples, LocalEstimate, ProbeReply)


class Admission:
    """Each method raises BadPacket for what it refuses. There is a `gate` if packets are signed."""

    def __init__(self, codec: Codec, sensors: int, gate: Gate | None = None) -> None:
        self._codec = codec
        self._sensors = sensors
        self._gate = gate

    def decode(self, datagram: Datagram, now: int) -> Arrival:
        return Arrival(datagram, self._codec.decode(datagram.payload), now)

    def admit(self, arrival: Arrival) -> list[Arrival]:
        """What may now be used: nothing yet, this arrival, or it and those that were held for its session."""
        packet, is_data = arrival.packet, kind_of(arrival.datagram.link) == DATA
        if not isinstance(packet.message, _ON_DATA_LINK if is_data else ControlAck):
            raise BadPacket("wrong_kind")
        if packet.sensor >= self._sensors:
            raise BadPacket("unknown_sensor")
        return self._gate.admit(arrival) if self._gate else [arrival]

    def take_unproven(self, *, closing: bool = False) -> list[Arrival]:
        """The packets that were held for a proof which never came."""
        return self._gate.take_discarded(closing=closing) if self._gate else []
