"""The contract between a node's logic (its core) and whatever runs it (a driver).

A core is given datagrams and the time, and returns what should happen. It never touches a socket or a
clock, so the same object runs over a network and on a virtual clock.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

DATA = "data"
DATA_ACK = "data_ack"
CONTROL = "control"
CONTROL_ACK = "control_ack"
REVERSE = {DATA: DATA_ACK, DATA_ACK: DATA, CONTROL: CONTROL_ACK, CONTROL_ACK: CONTROL}

Report = dict[str, Any]


class Event:
    """Something a core has to tell that is not a datagram."""


@dataclass(frozen=True, slots=True)
class Notice(Event):
    """A warning for the user, with its remedy."""

    text: str


@dataclass(frozen=True, slots=True)
class Datagram:
    link: str
    payload: bytes
    peer: Hashable = None
    """The transport's name for the other end. A core copies it into replies and never reads it."""


Output = Datagram | Event


class Core(Protocol):
    @property
    def finished(self) -> bool:
        """True once the node has done all that was asked of it."""

    def next_wake(self) -> int | None:
        """When `wake` is next needed."""

    def wake(self, now: int) -> Sequence[Output]: ...

    def receive(self, datagram: Datagram, now: int) -> Sequence[Output]: ...

    def close(self) -> Sequence[Output]:
        """Give up whatever is still held."""

    def report(self) -> Report:
        """The node's counts so far, as plain data."""
