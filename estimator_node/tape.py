"""An estimator core that tells of every call made to it. Those calls decide all that it does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

from estimator_node.report import EstimatorReport
from runtime.core import Core, Datagram, Event, Output


class Facts(TypedDict):
    """What the core was made with, beyond its scenario."""

    started: int
    clock: int
    together: bool
    steps: int | None
    session: int
    fingerprint: int
    legacy: bool


@dataclass(slots=True)
class Began(Event):
    facts: Facts


@dataclass(slots=True)
class Call(Event):
    """A datagram's arrival; or with no `link`, a tick; or with no `time` either, the end."""

    time: int | None
    link: str | None = None
    payload: bytes = b""


class Taped:
    def __init__(self, core: Core[EstimatorReport], facts: Facts) -> None:
        self._core = core
        self._untold: list[Output] = [Began(facts)]

    @property
    def finished(self) -> bool:
        return self._core.finished

    def next_wake(self) -> int | None:
        return self._core.next_wake()

    def report(self) -> EstimatorReport:
        return self._core.report()

    def wake(self, now: int) -> list[Output]:
        return self._tell(Call(now), self._core.wake(now))

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        return self._tell(Call(now, datagram.link, datagram.payload), self._core.receive(datagram, now))

    def close(self) -> list[Output]:
        return self._tell(Call(None), self._core.close())

    def _tell(self, call: Call, outputs: Sequence[Output]) -> list[Output]:
        told, self._untold = [*self._untold, call, *outputs], []
        return told
