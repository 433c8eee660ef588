"""Telling of each packet's fate, for recordings, reports and the dashboard."""

from dataclasses import dataclass

from estimator_node.gate import Arrival
from estimator_node.stream import Stream
from runtime.clocks.steps import SECOND
from runtime.core import DATA, Event, Output, kind_of

PROBE_REPLY = "probe_reply"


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


def trace(stream: Stream, arrival: Arrival, fate: str, step: int | None) -> list[Output]:
    """`step` is None if it was never placed. It is told of even so, or it would seem lost."""
    packet, grid = arrival.packet, stream.timeline.grid
    if kind_of(arrival.datagram.link) != DATA:
        return []
    sender = packet.sensor, packet.session, packet.sequence
    if step is None or grid is None:
        return [Heard(max(stream.step - 1, 0), *sender, fate, 0, None)]
    return [
        Heard(step, *sender, fate, max(stream.step - step, 0), (arrival.time - grid.time_of(step)) / SECOND)
    ]
