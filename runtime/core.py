"""The contract between a node's logic (its core) and whatever runs it (a driver).

A core is given datagrams and the time, and returns what should happen. It never touches a socket or a
clock, so the same object runs over a network and on a virtual clock.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NotRequired, Protocol, TypedDict, TypeVar

SENSOR, CHANNEL, ESTIMATOR = ROLES = "sensor", "channel", "estimator"

DATA = "data"
DATA_ACK = "data_ack"
CONTROL = "control"
CONTROL_ACK = "control_ack"
_REVERSE = {DATA: DATA_ACK, DATA_ACK: DATA, CONTROL: CONTROL_ACK, CONTROL_ACK: CONTROL}

# Links to a rig's own devices, which carry plain numbers.
READING = "reading"
POLL = "poll"  # asks for a reading
ACTUATION = "actuation"
COMMAND = "command"  # from an outside controller
REFERENCE, REFERENCE_POLL = "reference", "reference_poll"  # set points, and asking for them

Counts = dict[str, int]
"""How often each thing has happened, by its name."""


class Timing(TypedDict):
    late: int
    median_lateness: float
    worst_lateness: float


class NodeReport(TypedDict):
    """A node's counts so far, as plain data. Each kind of node adds its own."""

    timing: Timing
    sockets: NotRequired[dict[str, Counts]]
    """From a live driver: what the transports lost, by link."""


Report_co = TypeVar("Report_co", bound=NodeReport, covariant=True)


def lane(kind: str, sensor: int) -> str:
    """The name of one sensor's link of this kind."""
    return f"{kind}/{sensor}" if sensor else kind


@functools.cache
def kind_of(link: str) -> str:
    return link.partition("/")[0]


@functools.cache
def sensor_of(link: str) -> int:
    return int(link.partition("/")[2] or 0)


def sender_of(link: str) -> str:
    return SENSOR if kind_of(link) in (DATA, CONTROL_ACK) else ESTIMATOR


@functools.cache
def reverse(link: str) -> str:
    return lane(_REVERSE[kind_of(link)], sensor_of(link))


class Event:
    """Something a core has to tell that is not a datagram."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Notice(Event):
    """A warning for the user, with its remedy."""

    text: str


@dataclass(slots=True)
class Datagram:
    link: str
    payload: bytes
    peer: Hashable = None
    """The transport's name for the other end. A core copies it into replies and never reads it."""


Output = Datagram | Event


class Core(Protocol[Report_co]):
    @property
    def finished(self) -> bool:
        """True once the node has done all that was asked of it."""

    def next_wake(self) -> int | None:
        """When `wake` is next needed."""

    def wake(self, now: int) -> Sequence[Output]: ...

    def receive(self, datagram: Datagram, now: int) -> Sequence[Output]: ...

    def close(self) -> Sequence[Output]:
        """Give up whatever is still held."""

    def report(self) -> Report_co: ...
