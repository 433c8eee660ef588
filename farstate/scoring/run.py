"""A whole run, as a program gets it."""

from dataclasses import dataclass, field

import numpy as np

from farstate.scoring.results import Outcome, Summary
from farstate.scoring.track import Track
from runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Run:
    """What came of a run."""

    summary: Summary
    """As `--json` gives it."""
    estimates: dict[str, Track]
    """By the estimator's name."""
    truth: Array | None
    """The true states, shape (T, n), with NaN where they are not known. None if they never are."""
    inputs: Array = field(default_factory=lambda: np.empty((0, 0)))
    """What acted on the plant from each step to the next, shape (T, inputs). The last row is NaN."""
    readings: Array = field(default_factory=lambda: np.empty((0, 0)))
    """What the sensors read in each step, shape (T, outputs), whether or not it arrived. NaN for nothing."""
    failure: str | None = None
    """Why it did not reach its end, in the result of a RunError."""

    @property
    def passed(self) -> bool:
        """Whether every [[expect]] was met."""
        return not self.failure and all(outcome["holds"] for outcome in self.summary["expectations"])

    def __repr__(self) -> str:
        """It says what failed, so that `assert run.passed` does."""
        if self.failure:
            return f"<Run FAILED with seed {self.summary['seed']}: {self.failure}>"
        unmet = [each for each in self.summary["expectations"] if not each["holds"]]
        if failed := "; ".join(
            f"{each['name']!r} wanted {each['wanted']}, found {finding(each)}" for each in unmet
        ):
            if late := [each["worst_lateness"] for each in self.summary["timing"].values() if each["late"]]:
                failed += f"; this machine was late by up to {max(late):.3g} s, which may be the cause"
            return f"<Run FAILED with seed {self.summary['seed']}: {failed}>"
        estimators = f", estimators={tuple(self.estimates)}" if self.estimates else ""
        return f"<Run of {self.summary['steps']:,} steps{estimators}>"


def finding(outcome: Outcome) -> str:
    if outcome["found"] is None:
        return "no value: it is not known, or the window is empty"
    return f"{outcome['found']:.5g}" + ("" if outcome["time"] is None else f" at {outcome['time']:g} s")
