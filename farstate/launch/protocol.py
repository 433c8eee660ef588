"""What the supervisor and its child processes say to each other, pickled over private pipes.

    Job ->    <- Ready    Go ->    <- Update ...    [Halt ->]    end of file ->    <- Update (the last)

A child takes the end of its input as the order to exit, so it cannot outlive a supervisor that is killed.
"""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from estimator_node.bank import Published
from estimator_node.core import Heard
from farstate.launch.connections import Together
from farstate.scenario import Recipe
from runtime.core import Event, Report
from runtime.estimation.estimate import Estimate
from runtime.transports.address import Address
from sensor_node.core import Sent, Truth

Packed = tuple[Any, ...]
"""An event of every step, as plain data: pickling its arrays would take longer than a step may wait."""


def pack(event: Event) -> Event | Packed:
    if isinstance(event, Sent):
        return (event.step,)
    if isinstance(event, Heard):
        return event.step, event.sensor, event.sequence, event.fate, event.steps_late, event.delay
    if isinstance(event, Truth):
        return event.step, event.values.tobytes()
    if not isinstance(event, Published):
        return event
    return event.step, [
        (name, e.status, e.age, e.x.tobytes(), e.P.tobytes(), None if e.z is None else e.z.tobytes())
        for name, e in event.estimates.items()
    ]


def unpack(event: Event | Packed) -> Event:
    if isinstance(event, Event):
        return event
    if len(event) != 2:
        return Sent(*event) if len(event) == 1 else Heard(*event)
    step, contents = event
    if isinstance(contents, bytes):
        return Truth(step, np.frombuffer(contents))
    estimates = {}
    for name, status, age, mean, spread, target in contents:
        x, z = np.frombuffer(mean), None if target is None else np.frombuffer(target)
        estimates[name] = Estimate(step, x, np.frombuffer(spread).reshape(len(x), -1), status, age, z)
    return Published(step, estimates)


@dataclass(frozen=True)
class Job:
    role: str
    recipe: Recipe
    out: Path | None
    together: Together
    clock: int
    streams: tuple[int, int]
    """The descriptors of the user's standard input and output."""
    tracing: bool


@dataclass(frozen=True)
class Ready:
    addresses: dict[str, Address]


@dataclass(frozen=True)
class Go:
    epoch: int
    """The reading of the monotonic clock at step 0."""
    partners: dict[str, Address]


@dataclass(frozen=True)
class Halt:
    """Stop acting, but go on counting what arrives."""


@dataclass(frozen=True)
class Update:
    events: list[Event | Packed] = field(default_factory=list)
    report: Report | None = None
    finished: bool = False
    failure: str | None = None
    is_mistake: bool = False
    """Whether the failure is in the scenario."""


def messages(pipe: IO[bytes]) -> Iterator[object]:
    while True:
        try:
            yield pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):  # the second: the writer died in the middle of one
            return
