"""Running tests of whether the model and the link are what the scenario says."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from estimator_node.report import HealthReport
from runtime import limits
from runtime.arrays import Array
from runtime.core import Notice
from runtime.estimation.estimator import Estimator

STEPS_BETWEEN_CHECKS = 50
_EVIDENCE = 200  # components of readings, or packets, that one verdict rests on
_NIS_RANGE = 0.6, 1.5  # four and five deviations from 1, on that much evidence
_TOO_MANY_LATE = 0.1
_SHORTFALL = 0.2  # of the packets that fixed gains expect


class Health:
    """A fault is declared when two verdicts in a row find it, and lifted when one does not.

    `judges_noise` is False where the NIS is off anyway, as when a trigger picks surprising readings.
    """

    def __init__(self, estimators: Mapping[str, Estimator], judges_noise: bool) -> None:
        self._lateness: Counter[int] = Counter()
        """Packets since the last verdict on the link, by their delay in steps."""
        self._estimators = estimators
        self._judges_noise = judges_noise
        self._steps = 0
        self._innovations = {name: np.zeros(2) for name in estimators}
        self._recent_nis: dict[str, float] = {}
        self._suspected: set[tuple[str, str]] = set()
        self._faults: dict[tuple[str, str], str] = {}
        self._told: set[tuple[str, str]] = set()

    def note(self, steps_late: int) -> None:
        """Count a packet that has come for the first time."""
        self._lateness[steps_late] += 1

    def check(self) -> list[Notice]:
        """Call every STEPS_BETWEEN_CHECKS steps."""
        self._steps += STEPS_BETWEEN_CHECKS if self._lateness else 0
        for name, estimator in self._estimators.items():
            self._check_noise(name, estimator)
        if self._lateness.total() >= _EVIDENCE:
            counts = np.bincount(np.minimum([*self._lateness], limits.MAX_DELAY), [*self._lateness.values()])
            within = np.cumsum(counts, dtype=np.float64)
            for name, estimator in self._estimators.items():
                self._judge(name, "too_late", _too_late(name, estimator, within))
                self._judge(name, "link", _worse_link(name, estimator, within / self._steps))
            self._lateness.clear()
            self._steps = 0
        untold = [key for key in self._faults if key not in self._told]
        self._told.update(untold)
        return [Notice(self._faults[key]) for key in untold]

    def report(self, name: str) -> HealthReport:
        faults = {check: text for (whose, check), text in self._faults.items() if whose == name}
        return {"recent_nis": self._recent_nis.get(name), "faults": faults}

    def _check_noise(self, name: str, estimator: Estimator) -> None:
        squared, freedom = (total := estimator.innovations) - self._innovations[name]
        if freedom < _EVIDENCE or not np.isfinite(squared):
            return
        self._innovations[name] = total
        nis = self._recent_nis[name] = float(squared / freedom)
        if self._judges_noise and name == next(iter(self._estimators)):  # the others would say the same
            self._judge(name, "noise", _wrong_noise(name, nis))

    def _judge(self, name: str, check: str, fault: str | None) -> None:
        key = name, check
        if fault is None:
            self._suspected.discard(key)
            self._faults.pop(key, None)
        elif key in self._suspected:
            self._faults[key] = fault
        else:
            self._suspected.add(key)


def _wrong_noise(name: str, nis: float) -> str | None:
    if nis > _NIS_RANGE[1]:
        return f"{name} has a NIS of {nis:.3g}, not 1: model.Q or model.R is too small, or A or C is wrong"
    if nis < _NIS_RANGE[0]:
        return f"{name} has a NIS of {nis:.2g}, not 1: model.Q or model.R is too large"
    return None


def _too_late(name: str, estimator: Estimator, within: Array) -> str | None:
    """Estimators without a buffer are chosen to discard, and have said so."""
    share = 1 - within[: estimator.max_delay + 1][-1] / within[-1]
    if not estimator.max_delay or share <= _TOO_MANY_LATE:
        return None
    needed = int(np.searchsorted(within, 0.99 * within[-1]))
    return (
        f"{share:.0%} of recent packets came too late for {name}; max_delay = {needed} would use 99% of them"
    )


def _worse_link(name: str, estimator: Estimator, rates: Array) -> str | None:
    designed = estimator.designed_arrival
    if designed is None:
        return None
    found = rates[np.minimum(np.arange(len(designed)), len(rates) - 1)]
    age = int(np.argmax(designed - found))
    if designed[age] - found[age] <= _SHORTFALL * designed[-1]:
        return None
    return (
        f"the link is worse than the gains of {name} were designed for: {found[age]:.0%} of steps have "
        f"a packet within {age} steps, not {designed[age]:.0%}; correct [channel.data], with `farstate fit`"
    )
