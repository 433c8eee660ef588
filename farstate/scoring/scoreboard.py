"""Scoring estimates against the truth, many steps at a time, since most of the cost is per call."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from estimator_node.bank import Published
from farstate.scoring.results import ScoreReport
from farstate.scoring.running_mean import Mean
from runtime.arrays import Array, nearest_turn
from runtime.balancing import reach, sizes_in_noise
from runtime.core import Event
from runtime.estimation.estimate import Estimate
from runtime.model.model import Model, state_turns
from sensor_node.core import Truth

_UNMATCHED = 100_000  # steps kept while one of the two streams waits for the other
_ROUNDING = 1e-12
_BLOCK = 256
_BLOCK_WITHOUT_TRUTH = 64  # then it is in the estimator's own process, where a long pause makes a tick late


@dataclass
class Score:
    model: Model
    trace: Mean = field(default_factory=Mean)
    squared_error: Mean = field(default_factory=Mean)
    claimed: Mean = field(default_factory=Mean)
    nees: Mean = field(default_factory=Mean)
    target_error: Mean = field(default_factory=Mean)
    status: str = "waiting"
    stale_steps: int = 0

    def __post_init__(self) -> None:
        model = self.model
        # For each state: steps, squared errors, variances, and steps inside the band.
        self._sums = np.zeros((4, len(model.A)))
        self._sizes = sizes_in_noise(model.A, model.C, model.Q, model.R)
        self._is_exact = taken_as_exact(model)

    def note(self, estimates: Sequence[Estimate], truths: Array | None) -> None:
        """The error is over whichever states the truth has at each step."""
        P = np.array([estimate.P for estimate in estimates])
        variances, n = P.diagonal(0, 1, 2), P.shape[1]
        self.trace.extend(variances.sum(axis=1))
        self.status = estimates[-1].status
        self.stale_steps += [estimate.status for estimate in estimates].count("stale")
        if truths is None:
            return
        known = ~np.isnan(truths[:, :n])
        errors, scored = np.where(known, [e.x for e in estimates] - truths[:, :n], 0), known.any(axis=1)
        self.squared_error.extend((errors**2).sum(axis=1)[scored])
        self.claimed.extend((variances * known).sum(axis=1)[scored])
        with np.errstate(over="ignore"):
            self._sums += np.sum(
                [known, errors**2, variances * known, known & (errors**2 <= 1.96**2 * variances)], axis=1
            )
        judged = known & ~self._is_exact & (variances > (_ROUNDING * self._sizes) ** 2)
        self.nees.extend(*_normalised(errors[scored], (P * judged[:, None] * judged[:, :, None])[scored]))
        if truths.shape[1] > n:
            misses = np.array([estimate.z for estimate in estimates]) - truths[:, n:]
            self.target_error.extend(np.nansum(misses**2, axis=1)[~np.isnan(misses).all(axis=1)])

    def report(self) -> ScoreReport:
        mse = self.squared_error.value
        report: ScoreReport = {
            "mse": mse,
            "mse_error": self.squared_error.error,
            "rms": None if mse is None else math.sqrt(mse),
            "claimed_mse": self.claimed.value,
            "mean_trace": self.trace.value,
            "nees": self.nees.value,
            "nees_error": self.nees.error,
            "scored_steps": self.squared_error.weight,
            "stale_steps": self.stale_steps,
            "status": self.status,
            "by_state": {
                name: {
                    "rms": _root(squares / steps),
                    "claimed_rms": _root(claims / steps),
                    "inside": None if is_exact else inside / steps,
                }
                for name, (steps, squares, claims, inside), is_exact in zip(
                    self.model.states, self._sums.T.tolist(), self._is_exact, strict=True
                )
                if steps
            },
        }
        if self.target_error.weight:
            report["target_mse"] = self.target_error.value
        return report


class Scoreboard:
    """Pairs estimates with the truth. Each comes in order of step, and either may lead."""

    wanted = (Published, Truth)

    def __init__(self, model: Model, names: Iterable[str], expects_truth: bool) -> None:
        self.steps = 0
        self.warm_up = 0
        """Steps before this one are not scored."""
        self.followers: list[Callable[[Sequence[Published], Array | None], None]] = []
        """Each is given every block of estimates that is scored, with the truth `facing` the first's."""
        self._scores = {name: Score(model) for name in names}
        self._states, self._turns = model.states, state_turns(model)
        self._unknown = np.full(len(model.states) + len(model.targets), np.nan)
        self._scored = np.zeros(len(model.states), dtype=bool)
        self._truths: dict[int, Array] = {}
        self._newest_truth = -1
        self._waiting: list[Published] = []
        self._expects_truth, self._no_prior = expects_truth, model.no_prior
        self._block = _BLOCK if expects_truth else _BLOCK_WITHOUT_TRUTH

    @property
    def scored_states(self) -> list[str]:
        return [name for name, scored in zip(self._states, self._scored, strict=True) if scored]

    def note(self, event: Event) -> None:
        if type(event) is Published:
            self.steps += 1
            self._waiting.append(event)
            if not self.steps % self._block:
                self._score(everything=len(self._waiting) > _UNMATCHED)
        elif type(event) is Truth and self._expects_truth:
            self._truths[event.step], self._newest_truth = event.values, event.step
            self._truths.pop(event.step - _UNMATCHED, None)

    def report(self, *, final: bool = True) -> dict[str, ScoreReport]:
        """Until it is `final`, estimates go on waiting for their truth."""
        self._score(everything=final)
        return {name: score.report() for name, score in self._scores.items()}

    def _score(self, *, everything: bool) -> None:
        count = len(self._waiting)
        if count and self._expects_truth and not everything:
            count = max(self._newest_truth - self._waiting[0].step + 1, 0)
        ready, self._waiting = self._waiting[:count], self._waiting[count:]
        if ready and ready[0].step < self.warm_up:
            ready = [published for published in ready if published.step >= self.warm_up]
        if not ready:
            return
        truths = None
        if self._expects_truth:
            truths = np.array([self._truths.pop(published.step, self._unknown) for published in ready])
            self._scored |= ~np.isnan(truths[:, : len(self._states)]).all(axis=0)
        for name, score in self._scores.items():
            estimates = [published.estimates[name] for published in ready]
            facing = None if truths is None else self.facing(estimates, truths)
            if self._no_prior:  # what is not yet determined has no error to speak of
                known = [estimate.status != "waiting" for estimate in estimates]
                estimates, facing = [*compress(estimates, known)], None if facing is None else facing[known]
            if estimates:
                score.note(estimates, facing)
        if self.followers and truths is not None and self._turns.any():
            truths = self.facing([next(iter(published.estimates.values())) for published in ready], truths)
        for follow in self.followers:
            follow(ready, truths)

    def facing(self, estimates: Sequence[Estimate], truths: Array) -> Array:
        """The truth, with each angle in the same turn as its estimate."""
        if not self._turns.any():
            return truths
        states, targets = np.split(truths, [len(self._turns)], axis=1)
        return np.hstack([nearest_turn(states, np.array([e.x for e in estimates]), self._turns), targets])


def taken_as_exact(model: Model) -> NDArray[np.bool_]:
    """The states that no noise reaches and that forget their start. A filter soon claims no error in them."""
    shaken = model.Q + model.jumps.covariance if model.jumps else model.Q
    quiet = (reach(model.A, np.sqrt(shaken.diagonal())) == 0) & (not model.dynamics)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(
            quiet & ~np.linalg.matrix_power(model.A * np.outer(quiet, quiet), 2**16).any(axis=1)
        )


def _root(square: float) -> float | None:
    return math.sqrt(max(square, 0)) if math.isfinite(square) else None


def _normalised(errors: Array, P: Array) -> tuple[Array, Array]:
    """Each step's e' P^-1 e and its degrees of freedom, over the directions in which P is not zero."""
    scale = np.sqrt(np.maximum(P.diagonal(0, 1, 2), 0))
    scale[scale == 0] = np.inf
    variances, axes = np.linalg.eigh(P / scale[:, None] / scale[:, :, None])
    kept, along = variances > 1e-10, np.einsum("si,sij->sj", errors / scale, axes)
    with np.errstate(over="ignore"):
        return (along**2 / np.where(kept, variances, np.inf)).sum(axis=1), kept.sum(axis=1)
