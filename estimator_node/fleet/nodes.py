"""Our own sensor nodes as streams. Each has its own keys to prove, and its own clock."""

from collections.abc import Callable, Sequence
from typing import Any

from estimator_node.admission import Admission
from estimator_node.bank import remedy_for
from estimator_node.counting import LOST_COUNT, Counting
from estimator_node.fleet.member import Member
from estimator_node.fleet.roster import Roster
from estimator_node.gate import Arrival, gate_for
from estimator_node.replies import Prober, Replies
from estimator_node.timeline import Timeline
from runtime.core import Datagram, Output
from runtime.estimation.estimator import USED
from runtime.transports.port import Topical
from runtime.wire.codec import BadPacket, Codec
from runtime.wire.messages import Data, ProbeReply, shifted
from runtime.wire.station import Station


class Node:
    """`station` is the fleet's."""

    def __init__(
        self, station: Station, dt: float, wanting_acks: Sequence[bool], one_way: bool, counting: Counting
    ) -> None:
        gate = gate_for(station, one_way)
        self.counting, self._session = counting, station.session
        self._admission = Admission(station.codec, len(wanting_acks), counting, gate)
        self._timeline = Timeline(dt, station.clock, 0, fixed=True)
        self._replies = Replies(station, wanting_acks, None if one_way else Prober())

    def take(
        self, arrival: Arrival, now: int, deliver: Callable[[Data], str], refuse: Callable[[str], object]
    ) -> list[Output]:
        """Returns what goes back to the node."""
        try:
            admitted = self._admission.admit(arrival)
        except BadPacket as bad:
            refuse(bad.reason)
            return self._replies.acknowledge(arrival, now, used=False) if bad.reason == "replayed" else []
        outputs = self._replies.probe(arrival, now) if self._timeline.is_foreign(arrival.packet) else []
        for each in admitted:
            packet, message = each.packet, each.packet.message
            try:
                if isinstance(message, Data):
                    fate = deliver(shifted(message, self._timeline.place(packet, each.time)))
                    outputs += self._replies.acknowledge(each, now, fate in (USED, "duplicate"))
                elif (
                    isinstance(message, ProbeReply)
                    and message.session == self._session
                    and message.asked <= now
                ):
                    self._timeline.take_reply(packet, message, now)
            except BadPacket as bad:
                refuse(bad.reason)
        for _ in self._admission.take_unproven():
            refuse("unproven")
        return outputs


class Nodes:
    """`make` gives the `Node` of a new stream."""

    speaks_by_silence = False

    def __init__(self, roster: Roster, codec: Codec, make: Callable[[], Node]) -> None:
        self._roster, self._codec, self._make = roster, codec, make

    def receive(self, datagram: Datagram, now: int) -> list[Member]:
        roster = self._roster
        try:
            packet = self._codec.decode(datagram.payload)
        except BadPacket as bad:
            roster.fates[bad.reason] += 1
            roster.warn("", bad.reason, remedy_for(bad.reason))
            return []
        name = packet.stream or _name_of(datagram.peer)
        if roster.floods(name, 0, now) or not (member := roster.members.get(name) or roster.join(name)):
            return []
        member.sender = member.sender or self._make()
        replies = member.sender.take(
            Arrival(datagram, packet, now),
            now,
            lambda message: roster.deliver(member, message),
            lambda reason: roster.refuse(name, reason),
        )
        roster.outputs += replies
        if member.sender.counting.has_lost_count:
            roster.warn(name, "count", LOST_COUNT)
        return [member]

    def heed_silence(self, member: Member, step: int) -> None:
        """A node does that itself."""

    def assumed(self, name: str) -> None:
        """A node's clock is measured, so nothing is."""


def _name_of(peer: Any) -> str:
    if isinstance(peer, str):  # a network server's name for the device
        return peer
    if isinstance(peer, Topical):
        return peer.topic.split("/")[-3]
    return "{}:{}".format(*getattr(peer, "origin", peer))
