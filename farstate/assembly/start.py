"""What a node is given beyond its scenario: a time, a clock and a session."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field

from farstate.scenario.scenario import Scenario
from runtime.wire.codec import Codec
from runtime.wire.station import Station


@dataclass(frozen=True)
class Start:
    """When a node starts, and on which clock."""

    time: Callable[[], int] = field(default=lambda: 0)
    """Asked only after the node has read its files, which may take a while."""
    clock: int = 2**31
    together: bool = True
    """All nodes start at this same instant, which is step 0. Otherwise each must find the others."""
    tracing: bool = False
    """Whether to tell of every packet that is sent or heard."""
    taping: bool = False
    """Whether the estimator node tells all that a recording needs."""
    station: Station | None = None
    """In a replay: the one that the recorded node had."""
    resumes: bool = True
    """In a replay: whether the recorded node did. See `Schedule`."""

    @property
    def origin(self) -> int | None:
        return self.time() if self.together else None


def station_for(scenario: Scenario, start: Start, sensor: int = 0) -> Station:
    session = secrets.randbits(32) | 2**31  # always five bytes on the wire, so that byte counts repeat
    codec = Codec(scenario.model, scenario.recipe.speed, scenario.settings.transport.key())
    return Station(codec, session, start.clock, sensor)
