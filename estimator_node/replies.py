"""What goes back to sensors: acknowledgements, and probes to learn a clock and that its host is alive."""

from collections.abc import Sequence

from estimator_node.gate import Arrival
from runtime import limits
from runtime.clocks.steps import SECOND
from runtime.core import DATA_ACK, Datagram, Output, lane, reverse
from runtime.wire.messages import Data, DataAck, Grant, Probe
from runtime.wire.station import Station

_EAGER_PROBES = 20
_EAGER_WAIT, _WAIT = SECOND // 20, 2 * SECOND


class Prober:
    """A probe only ever answers a packet, so probes go to an address in use and never outnumber those."""

    def __init__(self) -> None:
        self._sessions: dict[int, tuple[int, int]] = {}  # probes sent, and when the next is due

    def is_due(self, session: int, now: int) -> bool:
        sent, due = self._sessions.get(session, (0, now))
        if now < due:
            return False
        self._sessions.pop(session, None)
        self._sessions[session] = sent + 1, now + (_EAGER_WAIT if sent < _EAGER_PROBES else _WAIT)
        if len(self._sessions) > limits.SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        return True


class Replies:
    """`wanting_acks` has an entry for each sensor. Without a `prober`, nothing can get back to them."""

    def __init__(self, station: Station, wanting_acks: Sequence[bool], prober: Prober | None) -> None:
        self.station = station
        self._wanting_acks = wanting_acks
        self._prober = prober

    def acknowledge(self, arrival: Arrival, now: int, used: bool) -> list[Output]:
        """Whatever the packet's fate, since sending it again would not help."""
        packet = arrival.packet
        if not (self._wanting_acks[packet.sensor] and isinstance(packet.message, Data)):
            return []
        return [self.reply(arrival, DataAck(packet.message.step, packet.session, packet.sequence, used), now)]

    def probe(self, arrival: Arrival, now: int) -> list[Output]:
        """For a packet from another host."""
        packet = arrival.packet
        if self._prober and isinstance(packet.message, Data) and self._prober.is_due(packet.session, now):
            return [self.reply(arrival, Probe(0, packet.session), now)]
        return []

    def reply(self, arrival: Arrival, message: DataAck | Probe | Grant, now: int) -> Datagram:
        """It is counted under its sensor's link, and goes back the way that the packet came."""
        sensor, came = arrival.packet.sensor, arrival.datagram
        payload = self.station.send(lane(DATA_ACK, sensor), message, now, sensor=sensor)[1].payload
        return Datagram(reverse(came.link), payload, came.peer)
