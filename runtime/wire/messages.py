"""The contents of packets. Nobody changes them; they are not frozen only because that is slow to build."""

from dataclasses import dataclass, field
from typing import NamedTuple

from runtime.arrays import Array

ACK_HISTORY = 32
STEP_COUNT = 127
"""As a packet's clock: the sender has none but its count of steps, which may run a little fast or slow."""
SHORT_COUNT = -1
"""The same, and only the low bits of that count are known. It is never on the wire."""


class Sample(NamedTuple):
    step: int
    reading: int
    """Tells apart several readings of one step, from 0."""
    y: Array
    """NaN marks a missing component."""
    std: Array | None = None
    """Each component's own deviation, or NaN where R holds."""


@dataclass(slots=True, init=False)
class Samples:
    """Measurements, oldest first."""

    samples: tuple[Sample, ...]
    step: int = field(init=False)

    def __init__(self, samples: tuple[Sample, ...]) -> None:
        self.samples, self.step = samples, samples[-1][0]


@dataclass(slots=True)
class LocalEstimate:
    """The state of the sensor's own Kalman filter."""

    step: int
    x: Array
    P: Array | None
    """None once the filter has settled, because the receiver can work that value out."""
    sensor: int = 0


@dataclass(slots=True)
class DataAck:
    """The estimator has packet `sequence` of the sensor's `session`."""

    step: int
    session: int
    sequence: int
    used: bool


@dataclass(slots=True)
class Control:
    """The input for `step`, counted as the sensor's `session` counts. Session 0 means any."""

    step: int
    session: int
    u: Array


@dataclass(slots=True)
class ControlAck:
    """Bit i of `applied` is v[step - i], for the last ACK_HISTORY steps."""

    step: int
    applied: int


@dataclass(slots=True)
class Plan:
    """The inputs for `step` and those after it, a row each. `session` is as in `Control`."""

    step: int
    session: int
    inputs: Array


@dataclass(slots=True)
class PlanAck:
    """What the actuator applied, a row for each step up to `step`."""

    step: int
    age: int | None
    """Of the plan that it last played from, at `step`. None if it has played none."""
    inputs: Array


@dataclass(slots=True)
class Probe:
    """Asks the sensor's `session` to answer at once. The packet's time is when it was sent."""

    step: int
    session: int


@dataclass(slots=True)
class ProbeReply:
    """Answers the probe that the estimator's `session` sent at `asked`. The packet's time is the answer's."""

    step: int
    session: int
    asked: int


@dataclass(slots=True)
class Grant:
    """Whether the sensor's `session` may send in `step`. Either way, the schedule knows of it."""

    step: int
    session: int
    may_send: bool


Data = Samples | LocalEstimate
Message = Data | DataAck | Control | ControlAck | Plan | PlanAck | Probe | ProbeReply | Grant


def shifted(message: Data, shift: int) -> Data:
    """The same, so many steps later."""
    if isinstance(message, LocalEstimate):
        return LocalEstimate(message.step + shift, message.x, message.P, message.sensor)
    return Samples(
        tuple([Sample(step + shift, reading, y, std) for step, reading, y, std in message.samples])
    )


@dataclass(slots=True)
class Packet:
    sensor: int
    """The place in the scenario of the sensor that this packet is from or for."""
    session: int
    """Drawn afresh each time the sender starts."""
    sequence: int
    clock: int
    """Equal for senders that read the same clock; 0 if unknown.

    Once the receiver has dated the packet itself, it is below SHORT_COUNT.
    """
    time: int
    """When the message's step was sampled, on the sender's clock."""
    message: Message
    stream: str | None = None
    """The name by which a sensor node is known to a fleet."""
