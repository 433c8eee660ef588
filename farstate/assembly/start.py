"""What a node is given beyond its scenario: a time, a clock and a session."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field

from estimator_node.bank import Claims, Saved
from farstate.scenario.scenario import Scenario
from runtime.arrays import Array
from runtime.devices.guard import Guard
from runtime.wire.compact import SESSIONS
from runtime.wire.station import Station
from sensor_node.plants.model import SimulatedPlant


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
    tells_readings: bool = False
    """Whether sensors tell of all that they read, and not only those that keep a log."""
    taping: bool = False
    """Whether the estimator node tells all that a recording needs."""
    station: Station | None = None
    """In a replay: the one that the recorded node had."""
    legacy: bool = False
    """In a replay: the node was of the first release, which joined otherwise and ignored silence."""
    recorded_plans: dict[int, Array] | None = None
    claims: Claims = field(default_factory=dict)
    """From `calibration`, for the estimators that need it."""
    resumed: Callable[[int], tuple[Saved, int] | None] | None = None
    """As `Stream.resumed`."""
    rehearsal: bool = False
    """The nodes reach no device and read no key."""
    dry: bool = False
    """The node is built only to check its scenario, so a plant of the user's own is not started."""
    guard: Guard | None = None
    """For all of the user's own code, where the nodes are in one process."""
    plant: SimulatedPlant | None = None
    """In place of every sensor's own source."""

    @property
    def origin(self) -> int | None:
        return self.time() if self.together else None


def station_for(scenario: Scenario, start: Start, sensor: int | None = None) -> Station:
    """Without a `sensor`, it is the estimator's."""
    session = secrets.randbits(32) | 2**31  # always five bytes on the wire, so that byte counts repeat
    transport = scenario.settings.transport
    key = (b"any" if transport.keyed else None) if start.rehearsal else transport.key()
    if scenario.packets.are_compact and sensor is not None:
        session = SESSIONS + session % SESSIONS  # as the estimator will know it
    codec = scenario.packets.codec(key)
    return Station(codec, session, start.clock, sensor or 0, stream=scenario.recipe.stream)
