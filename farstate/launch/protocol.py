"""What the supervisor and its child processes say to each other, pickled over private pipes.

    Job ->    <- Ready    Go ->    <- Update ...    [Halt ->]    end of file ->    <- Update (the last)

A child takes the end of its input as the order to exit, so it cannot outlive a supervisor that is killed.
"""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from farstate.launch.connections import Together
from farstate.scenario import Recipe
from runtime.core import Event, Report
from runtime.transports.address import Address


@dataclass(frozen=True)
class Job:
    role: str
    recipe: Recipe
    out: Path | None
    together: Together
    clock: int
    streams: tuple[int, int]
    """The descriptors of the user's standard input and output."""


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
    events: list[Event] = field(default_factory=list)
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
