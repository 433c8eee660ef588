"""One line of the table, and fair timing of two rivals."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    measure: str
    ours: float
    theirs: float
    unit: str
    peer: str
    at_least: float | None = None
    """The target for how many times better ours is."""
    at_most: float | None = None
    """Or the target for ours divided by theirs."""
    higher_is_better: bool = False

    def row(self) -> str:
        ratio = self.ours / self.theirs
        if self.at_least is not None:
            ratio = ratio if self.higher_is_better else 1 / ratio
            target, met = f"at least {self.at_least:.2g}", ratio >= self.at_least
        else:
            target, met = f"at most {self.at_most:g}", self.at_most is not None and ratio <= self.at_most
        ours, theirs = (
            f"{value:,.{0 if value >= 100 else 2 if value < 10 else 1}f} {self.unit}"
            for value in (self.ours, self.theirs)
        )
        cells = (
            self.measure,
            ours,
            f"{self.peer}, {theirs}",
            f"{ratio:.2f}",
            target,
            "met" if met else "missed",
        )
        return f"| {' | '.join(cells)} |"


def alternately(*rivals: Callable[[], float], rounds: int = 7) -> list[float]:
    """The median of each one's figures. They take turns, so that a busy moment hurts all alike."""
    figures = [[rival() for rival in rivals] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*figures, strict=True)]


def microseconds(job: Callable[[], object], count: int) -> float:
    began = time.perf_counter()
    job()
    return (time.perf_counter() - began) / count * 1e6
