"""Running tests of whether the model and the link are what the scenario says."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from estimator_node.noise_check import NIS_RANGE, uneven_noise, without_far_readings, wrong_noise
from estimator_node.report import HealthReport
from runtime import limits
from runtime.arrays import Array
from runtime.core import Notice
from runtime.estimation.estimator import Estimator

STEPS_BETWEEN_CHECKS = 50
_EVIDENCE = 200  # components of readings, or packets, that one verdict rests on
_TOO_MANY_LATE = 0.1
_SHORTFALL = 0.2  # of the packets that fixed gains expect


class Health:
    """A fault is declared when two verdicts in a row find it, and lifted when one does not.

    `judges_noise` is False where the NIS is off anyway, as when a trigger picks surprising readings.
    """

    __slots__ = (
        "_estimators",
        "_faults",
        "_innovations",
        "_judges_noise",
        "_lateness",
        "_recent_nis",
        "_seemed_low",
        "_steps",
        "_suspected",
        "_told",
    )

    def __init__(self, estimators: Mapping[str, Estimator], judges_noise: bool) -> None:
        self._lateness: Counter[int] = Counter()
        """Packets since the last verdict on the link, by their delay in steps."""
        self._estimators = estimators
        # Rounding gives long runs of innovations near 0, and then a few large ones.
        self._judges_noise = judges_noise and not next(iter(estimators.values())).model.resolution.any()
        self._steps = 0
        self._innovations = {
            name: (0, np.zeros_like(each.buffer.totals())) for name, each in estimators.items()
        }
        self._seemed_low = False
        self._recent_nis: dict[str, float] = {}
        self._suspected: dict[tuple[str, str], None] = {}  # a fleet has thousands, and a set is larger
        self._faults: dict[tuple[str, str], str] = {}
        self._told: tuple[tuple[str, str], ...] = ()

    def note(self, steps_late: int) -> None:
        """Count a packet that has come for the first time."""
        self._lateness[steps_late] += 1

    def check(self, step: int, totals: Mapping[str, Array] | None = None) -> list[Notice]:
        """Call every STEPS_BETWEEN_CHECKS steps, and after the last.

        `totals` are the estimators' at that step.
        """
        self._steps += STEPS_BETWEEN_CHECKS if self._lateness else 0
        for name, estimator in self._estimators.items():
            self._check_noise(name, step, totals[name] if totals else estimator.buffer.totals())
        if self._lateness.total() >= _EVIDENCE:
            counts = np.bincount(np.minimum([*self._lateness], limits.MAX_DELAY), [*self._lateness.values()])
            within = np.cumsum(counts, dtype=np.float64)
            for name, estimator in self._estimators.items():
                self._judge(name, "too_late", _too_late(name, estimator, within))
                self._judge(name, "link", _worse_link(name, estimator, within / self._steps))
            self._lateness.clear()
            self._steps = 0
        untold = [key for key in self._faults if key not in self._told]
        self._told += tuple(untold)
        return [Notice(self._faults[key]) for key in untold]

    def check_block(self, first: int, totals: Mapping[str, Array]) -> Iterator[Notice]:
        """In place of `check`, given the totals after each of many steps from `first` on."""
        last = len(next(iter(totals.values()))) - 1
        for row in (*range(STEPS_BETWEEN_CHECKS - 1, last, STEPS_BETWEEN_CHECKS), last):
            yield from self.check(first + row, {name: each[row] for name, each in totals.items()})

    def report(self, name: str) -> HealthReport:
        faults = {check: text for (whose, check), text in self._faults.items() if whose == name}
        return {"recent_nis": self._recent_nis.get(name), "faults": faults}

    def _check_noise(self, name: str, step: int, totals: Array) -> None:
        since, before = self._innovations[name]
        judges = self._judges_noise and name == next(iter(self._estimators))  # the others would say the same
        if (recent := totals - before)[1] >= _EVIDENCE and np.isfinite(recent[0]):
            self._innovations[name], self._recent_nis[name] = (step + 1, totals), float(recent[0] / recent[1])
            usual = without_far_readings(recent)
            self._judge(name, "noise", wrong_noise(name, usual, since, step) if judges else None)
            self._seemed_low |= (name, "noise") in self._faults and usual[0] < usual[1]
        if judges and self._seemed_low and not totals[6] and totals[0] > NIS_RANGE[1] * totals[1]:
            self._faults.pop((name, "noise"), None)
            self._faults[name, "outliers"] = uneven_noise(name, totals[0] / totals[1])

    def _judge(self, name: str, check: str, fault: str | None) -> None:
        key = name, check
        if fault is None:
            self._suspected.pop(key, None)
            self._faults.pop(key, None)
        elif key in self._suspected:
            self._faults[key] = fault
        else:
            self._suspected[key] = None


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
