"""What the supervisor and its child processes say to each other, pickled over private pipes.

    Job ->   <- Ready   Go ->   <- Update ...   [Change, Halt ->]
    Drain ->   <- Drain   end of file ->   <- Update (the last)

A child takes the end of its input as the order to exit, so it cannot outlive a supervisor that is killed.
"""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from estimator_node.bank import Claims, Published
from estimator_node.control.loop import Commanded
from estimator_node.tape import Call
from estimator_node.tracing import Heard
from farstate.network.connections import Together
from farstate.scenario.scenario import Recipe
from runtime.core import Event, NodeReport
from runtime.estimation.estimate import Estimate
from runtime.transports.address import Address
from sensor_node.actuator import Applied
from sensor_node.core import Sent, Truth

Packed = tuple[Any, ...]
"""An event of every step, as plain data: pickling its arrays would take longer than a step may wait."""


_FLAT = (Sent, Heard, Call)
_PLACES: dict[type, int] = {kind: place for place, kind in enumerate(_FLAT)}
_TRUTH, _PUBLISHED, _COMMANDED, _APPLIED = -1, -2, -3, -4


def pack(event: Event) -> Event | Packed:
    if (place := _PLACES.get(type(event))) is not None:
        return place, *[getattr(event, name) for name in _FLAT[place].__slots__]
    if isinstance(event, Truth):
        return _TRUTH, event.step, event.values.tobytes()
    if isinstance(event, Commanded):
        return _COMMANDED, event.step, (event.plan.tolist(), event.reference.tolist())
    if isinstance(event, Applied):
        return _APPLIED, event.step, (event.u.tolist(), event.from_a_packet)
    if not isinstance(event, Published):
        return event
    return (
        _PUBLISHED,
        event.step,
        (
            event.newest,
            [
                (name, e.status, e.age, e.x.tobytes(), e.P.tobytes(), () if e.z is None else (e.z, e.Pz))
                for name, e in event.estimates.items()
            ],
        ),
    )


def unpack(event: Event | Packed) -> Event:
    if isinstance(event, Event):
        return event
    if event[0] >= 0:
        flat: Event = _FLAT[event[0]](*event[1:])
        return flat
    kind, step, contents = event
    if kind == _TRUTH:
        return Truth(step, np.frombuffer(contents))
    if kind == _COMMANDED:
        return Commanded(step, np.array(contents[0]), np.array(contents[1]))
    if kind == _APPLIED:
        return Applied(step, np.array(contents[0]), contents[1])
    estimates = {}
    for name, status, age, mean, spread, target in contents[1]:
        x = np.frombuffer(mean)
        estimates[name] = Estimate(step, x, np.frombuffer(spread).reshape(len(x), -1), status, age, *target)
    return Published(step, estimates, newest=contents[0])


@dataclass(frozen=True)
class Job:
    role: str
    recipe: Recipe
    out: Path | None
    together: Together
    clock: int
    streams: tuple[int, int]
    """The handles of the user's standard input and output, or -1 where no node needs one."""
    tracing: bool
    taping: bool
    claims: Claims
    tells_readings: bool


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
class Drain:
    """Say this back once the broker has all that was sent, or has been lost."""


@dataclass(frozen=True)
class Update:
    events: list[Event | Packed] = field(default_factory=list)
    report: NodeReport | None = None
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
