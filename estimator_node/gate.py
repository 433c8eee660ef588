"""Refusing packets that were recorded and sent again.

A key proves who made a packet, not when. Within a session the sequence numbers tell. A new session must show
that it is alive: by a recent time on our own clock, or by answering a recent probe.
"""

from collections import deque
from dataclasses import dataclass, field

from runtime import limits
from runtime.clocks.steps import SECOND
from runtime.core import Datagram
from runtime.wire.codec import BadPacket
from runtime.wire.messages import ControlAck, Packet, PlanAck, ProbeReply
from runtime.wire.station import Station

RECENT = 30 * SECOND
_WINDOW = 2**14  # packets by which one may be overtaken
_HELD, _HELD_FOR = 512, 10 * SECOND  # the packets kept of a session that has yet to prove itself


@dataclass(slots=True)
class Arrival:
    datagram: Datagram
    packet: Packet
    time: int


@dataclass
class Seen:
    highest: int = -1
    bits: int = 0

    def note(self, sequence: int) -> bool:
        """False if it came before, or is too old to tell."""
        if sequence > self.highest:
            self.bits = (self.bits << min(sequence - self.highest, _WINDOW)) & (2**_WINDOW - 1)
            self.highest = sequence
        behind = self.highest - sequence
        if behind >= _WINDOW or self.bits >> behind & 1:
            return False
        self.bits |= 1 << behind
        return True


@dataclass
class _Record:
    data: Seen = field(default_factory=Seen)
    control_ack: Seen = field(default_factory=Seen)
    held: deque[Arrival] = field(default_factory=deque)


class Gate:
    """With `one_way` no probe can be answered, so any session not seen before is believed."""

    def __init__(self, clock: int, session: int, one_way: bool) -> None:
        self._clock = clock
        self._session = session
        self._one_way = one_way
        # Apart, so that a flood of recorded sessions cannot push out a live one.
        self._proven: dict[int, _Record] = {}
        self._unproven: dict[int, _Record] = {}
        self._discarded: list[Arrival] = []

    def admit(self, arrival: Arrival) -> list[Arrival]:
        """What may now be used: nothing, this arrival, or it and those that were held for its session."""
        packet = arrival.packet
        proven = packet.session in self._proven or self._is_alive(packet, arrival.time)
        record = self._proven.get(packet.session) or self._unproven.get(packet.session) or _Record()
        seen = record.control_ack if isinstance(packet.message, ControlAck | PlanAck) else record.data
        if not seen.note(packet.sequence):
            raise BadPacket("replayed")
        record.held.append(arrival)

        self._unproven.pop(packet.session, None)
        self._proven.pop(packet.session, None)
        records = self._proven if proven else self._unproven
        records[packet.session] = record
        if len(records) > limits.SESSIONS:
            self._discarded += records.pop(next(iter(records))).held
        if not proven:
            while len(record.held) > _HELD or record.held[0].time < arrival.time - _HELD_FOR:
                self._discarded.append(record.held.popleft())
            return []
        admitted, record.held = list(record.held), deque()
        return admitted

    def take_discarded(self, *, closing: bool = False) -> list[Arrival]:
        """The held packets that will never be used."""
        discarded, self._discarded = self._discarded, []
        while closing and self._unproven:
            discarded += self._unproven.popitem()[1].held
        return discarded

    def _is_alive(self, packet: Packet, now: int) -> bool:
        if isinstance(packet.message, ProbeReply):
            return packet.message.session == self._session and 0 <= now - packet.message.asked < RECENT
        return abs(now - packet.time) < RECENT if packet.clock == self._clock else self._one_way


def gate_for(station: Station, one_way: bool) -> Gate | None:
    """Compact packets have too little in them to show that they are new."""
    codec = station.codec
    return (
        Gate(station.clock, station.session, one_way) if codec.keyed and not codec.numbers_by_step else None
    )
