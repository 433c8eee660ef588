"""The results of one case's runs. Nothing here depends on the order in which they came."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from farstate.experiments.results import Failure, Outcome
from farstate.experiments.trial import error_at
from runtime.arrays import Array

Whose = str | tuple[str, str] | None
"""An estimator, an estimator and a sensor, or the whole run."""
METRICS: Whose = ("", "")


class Tally:
    def __init__(self) -> None:
        self.runs: set[int] = set()
        self.failures: dict[int, str] = {}
        self._figures: defaultdict[tuple[Whose, str], dict[int, float | None]] = defaultdict(dict)
        self._errors: defaultdict[str, Counter[int]] = defaultdict(Counter)
        self._by_state: defaultdict[str, dict[int, dict[str, float | None]]] = defaultdict(dict)

    def add(self, run: int, result: Outcome) -> None:
        if run in self.runs:
            return
        self.runs.add(run)
        if isinstance(result, Failure):
            self.failures[run] = result.cause
            return
        parts: list[tuple[Whose, Mapping[str, object]]] = [(None, result), *result["estimators"].items()]
        parts.append((METRICS, result["metrics"]))
        for name, entry in result["estimators"].items():
            parts += [((name, sensor), each) for sensor, each in entry["sensors"].items()]
            self._errors[name].update(dict(entry["errors"]))
            self._by_state[name][run] = entry.get("rms_by_state", {})
        for whose, figures in parts:
            for key, value in figures.items():
                if isinstance(value, int | float):
                    self._figures[whose, key][run] = value

    def each(self, key: str, whose: Whose = None) -> Array | None:
        """A figure of every run. None if any lacks it, since the rest would be the lucky ones."""
        values = [self._figures[whose, key].get(run) for run in sorted(self.runs)]
        return None if None in values else np.array(values, dtype=np.float64)

    def mean(self, key: str, whose: Whose = None) -> float | None:
        values = self.each(key, whose)
        return None if values is None else float(values.mean())

    def rms_by_state(self, estimator: str) -> dict[str, float | None]:
        runs = [self._by_state[estimator].get(run, {}) for run in sorted(self.runs)]
        if not runs or not all(runs):
            return {}
        values = {state: np.array([each.get(state) for each in runs], float) for state in runs[0]}
        return {
            state: math.hypot(*each) / math.sqrt(len(each)) if np.isfinite(each).all() else None
            for state, each in values.items()
        }

    def passed(self) -> tuple[float, float, float]:
        """The share of runs that met their expectations, and its Clopper-Pearson 95% interval."""
        from scipy.stats import binomtest

        test = binomtest(sum(map(bool, self._figures[None, "passed"].values())), len(self.runs))
        return float(test.statistic), float(test.proportion_ci().low), float(test.proportion_ci().high)

    def error_quantile(self, estimator: str, share: float) -> float | None:
        """Of the error's norm, over all steps of all runs."""
        counts = sorted(self._errors[estimator].items())
        if self.failures or not counts:
            return None
        totals = np.cumsum([count for _, count in counts])
        return error_at(counts[int(np.searchsorted(totals, share * totals[-1]))][0])


def interval(values: Array | None) -> tuple[float | None, float | None, float | None]:
    """The mean, and the ends of Student's 95% interval for it."""
    from scipy.special import stdtrit

    if values is None:
        return None, None, None
    mean, scale = float(values.mean()), float(np.abs(values).max()) or 1.0
    if len(values) < 2:
        return mean, None, None
    half = (
        float(stdtrit(len(values) - 1, 0.975) * (values / scale).std(ddof=1)) * scale / math.sqrt(len(values))
    )
    return mean, mean - half, mean + half
