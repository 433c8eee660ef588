"""From an estimate to the inputs of this step and the following ones."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from estimator_node.control.reference import Reference
from runtime.arrays import Array
from runtime.estimation.ledger import Ledger
from runtime.model.model import Model

_NONE = np.empty(0)
_ONE = np.ones(1)
_SLIGHT = 1e-12


@dataclass(frozen=True, eq=False)
class Law:
    """u = -gain x + from_reference r + a row of the schedule, within the limits."""

    gain: Array
    from_reference: Array
    schedule: Array
    """Its last row holds."""
    least: Array
    most: Array


class Planner:
    """Applies the law to a prediction of each step's state.

    The input of age i is played only if this plan has arrived by then. So its prediction y + r (x - y) lies
    between x, where this plan was played a step earlier too, and y, where only older plans have been played.
    r is the chance of the first: that the plan came by age i - 1, given that it came by age i.
    """

    def __init__(
        self, model: Model, law: Law, reference: Reference, ledger: Ledger, lag: int, *, single: bool = False
    ) -> None:
        """It makes `single` inputs, or else plans as long as the playback's horizon."""
        self.reference, self._ledger, self._lag = reference, ledger, lag
        self._A, self._B, self._law = model.A, model.B, law
        self._drift = model.drift
        self._limited = bool(np.isfinite([law.least, law.most]).any())
        playback = ledger.playback
        self._horizon = 1 if single else playback.horizon
        arrival = playback.arrival[: self._horizon]
        older = np.append(playback.ages, 0) > np.arange(self._horizon)[:, None]
        shares = older * (playback.law + _SLIGHT)
        self._older = shares / np.maximum(shares.sum(axis=1, keepdims=True), _SLIGHT)
        self._already = [now / later if later else 0.0 for now, later in pairwise([*arrival.tolist(), 1.0])]
        self._last_arrival = max((age for age, r in enumerate(self._already[:-1]) if r < 1), default=-1)
        self._maps = self._without_limits()

    def plan(self, step: int, x: Array, given: Array | None = None, kept: int = 0) -> Array:
        """From the estimate of `step`.

        `given` is added, and the first `kept` inputs stay as they were planned.
        """
        law, horizon = self._law, self._horizon
        first = step + self._lag
        offsets = self.scheduled(step)
        if self.reference.names:
            offsets += self.reference.at(first, horizon).dot(law.from_reference.T)
        if given is not None:
            offsets[kept:] += given
        x = self._when_it_acts(step, x)
        plan: Array
        if horizon == 1:
            plan = offsets - law.gain @ x
            return np.asarray(np.clip(plan, law.least, law.most)) if self._limited else plan
        others = self._ledger.from_older_plans(first, self._older)
        if not kept:
            plan = self._maps.dot(np.concatenate((x, offsets, others, _ONE), None)).reshape(offsets.shape)
            if not self._limited or not np.count_nonzero((plan < law.least) | (plan > law.most)):
                return np.asarray(plan)
        plan, y = self._ledger.carried_on(first), x
        for age in range(horizon):
            if age >= kept:
                plan[age] = np.minimum(np.maximum(offsets[age] - law.gain.dot(x), law.least), law.most)
            x, y = self._onward(age, x, y, plan[age], others[age])
        return plan

    def scheduled(self, step: int) -> Array:
        schedule = self._law.schedule
        if step >= len(schedule) - 1:
            return schedule[-1:].repeat(self._horizon, 0)
        return schedule[np.minimum(np.arange(step, step + self._horizon), len(schedule) - 1)]

    def set_points(self, step: int) -> Array:
        """Those of the step in which the input for `step` acts."""
        return self.reference.now(step + self._lag) if self.reference.names else _NONE

    def predict(self, step: int, x: Array, kept: int) -> tuple[int, Array]:
        """The first step at which an input that is chosen now will act, and the state then."""
        first, x = step + self._lag, self._when_it_acts(step, x)
        others, plan = self._ledger.from_older_plans(first, self._older), self._ledger.carried_on(first)
        y = x
        for age in range(kept):
            x, y = self._onward(age, x, y, plan[age], others[age])
        return first + kept, x

    def _onward(self, age: int, x: Array, y: Array, u: Array, older: Array) -> tuple[Array, Array]:
        drift = self._drift if x.ndim == 1 else np.outer(self._drift, np.eye(x.shape[1])[-1])
        x, chance = self._A.dot(x) + self._B.dot(u) + drift, self._already[age]
        if age <= self._last_arrival:
            y = self._A.dot(y) + self._B.dot(older) + drift
            x = chance * x + (1 - chance) * y
        return x, y

    def _when_it_acts(self, step: int, x: Array) -> Array:
        for earlier in range(step, step + self._lag):
            x = self._A @ x + self._B @ self._ledger.expected(earlier) + self._drift
        return x

    def _without_limits(self) -> Array:
        """The loop of `plan` as one matrix, which acts on the state, the offsets, the older plans' share and
        1.
        """
        (n, m), horizon = self._B.shape, self._horizon
        x, offsets, others = np.split(np.eye(n + 2 * horizon * m + 1), [n, n + horizon * m])
        rows, y = [], x
        for age in range(horizon):
            part = slice(age * m, (age + 1) * m)
            rows.append(offsets[part] - self._law.gain @ x)
            x, y = self._onward(age, x, y, rows[-1], others[part])
        return np.vstack(rows)
