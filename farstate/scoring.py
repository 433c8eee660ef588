"""Scoring estimates against the truth."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from estimator_node.bank import Published
from farstate.running_mean import Mean
from runtime.arrays import Array
from runtime.core import Event, Report
from runtime.estimation.estimate import Estimate
from runtime.model.model import Model
from sensor_node.core import Truth

_UNMATCHED = 100_000  # steps kept while one of the two streams waits for the other


@dataclass
class Score:
    trace: Mean = field(default_factory=Mean)
    squared_error: Mean = field(default_factory=Mean)
    claimed: Mean = field(default_factory=Mean)
    nees: Mean = field(default_factory=Mean)
    target_error: Mean = field(default_factory=Mean)
    status: str = "waiting"

    def compare(self, estimate: Estimate, truth: Array) -> None:
        """Over whichever states the truth has."""
        n = len(estimate.x)
        known = ~np.isnan(truth[:n])
        if known.any():
            error, P = (estimate.x - truth[:n])[known], estimate.P[known][:, known]
            self.squared_error.add(float(error @ error))
            self.claimed.add(P.trace())
            self.nees.add(*_normalised(error, P))
        if estimate.z is not None and not np.isnan(truth[n:]).all():
            self.target_error.add(np.nansum((estimate.z - truth[n:]) ** 2))

    def report(self) -> Report:
        mse = self.squared_error.value
        return {
            "mse": mse,
            "mse_error": self.squared_error.error,
            "rms": None if mse is None else math.sqrt(mse),
            "claimed_mse": self.claimed.value,
            "mean_trace": self.trace.value,
            "nees": self.nees.value,
            "nees_error": self.nees.error,
            "scored_steps": self.squared_error.weight,
            "status": self.status,
        } | ({"target_mse": self.target_error.value} if self.target_error.weight else {})


class Scoreboard:
    """Pairs estimates with the truth. Each comes in order of step, and either may lead."""

    def __init__(self, model: Model, names: Iterable[str], expects_truth: bool) -> None:
        self.scores = {name: Score() for name in names}
        self.steps = 0
        self._states = model.states
        self._scored = np.zeros(len(model.states), dtype=bool)
        self._truths: dict[int, Truth] = {}
        self._estimates: dict[int, Published] = {}
        self._expects_truth = expects_truth

    @property
    def scored_states(self) -> list[str]:
        return [name for name, scored in zip(self._states, self._scored, strict=True) if scored]

    def note(self, event: Event) -> None:
        if isinstance(event, Truth) and self._expects_truth:
            self._truths[event.step] = event
        elif isinstance(event, Published):
            self.steps += 1
            for name, estimate in event.estimates.items():
                self.scores[name].trace.add(estimate.P.trace())
                self.scores[name].status = estimate.status
            if self._expects_truth:
                self._estimates[event.step] = event
        else:
            return
        if event.step in self._truths and event.step in self._estimates:
            truth = self._truths.pop(event.step).values
            self._scored |= ~np.isnan(truth[: len(self._states)])
            for name, estimate in self._estimates.pop(event.step).estimates.items():
                self.scores[name].compare(estimate, truth)
        self._truths.pop(event.step - _UNMATCHED, None)
        self._estimates.pop(event.step - _UNMATCHED, None)


def _normalised(error: Array, P: Array) -> tuple[float, int]:
    """e' P^-1 e and its degrees of freedom, over the directions in which P is not zero."""
    scale = np.sqrt(np.maximum(P.diagonal(), 0))
    scale[scale <= 1e-12 * scale.max()] = np.inf
    variances, axes = np.linalg.eigh(P / np.outer(scale, scale))
    kept = variances > 1e-10
    return float((((error / scale) @ axes)[kept] ** 2 / variances[kept]).sum()), int(kept.sum())
