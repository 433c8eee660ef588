"""The user's own estimator, among ours."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, Options
from runtime import limits
from runtime.arrays import covariance, finite, vector
from runtime.errors import InputError, RunError
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import USED, Estimator
from runtime.features import OWN, taken_by
from runtime.model.model import Model
from runtime.settings.section import Own
from runtime.wire.messages import Sample


class OwnEstimator(Estimator):
    """The delay buffer keeps the accounts: what is a duplicate or too late, and the status and the age."""

    kind = OWN
    handles = taken_by(OWN)
    _sees_readings = _takes_plain_samples = False

    def __init__(
        self, model: Model, max_delay: int, window: int, kind: str, own: Any, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, max_delay, window, **options)
        self.kind, self._own = kind, own
        self._shifts = self._buffer.feeds_through = False  # it is given the readings as they are
        self._buffer.refilter = self._keep_no_score
        for method in ("receive", "estimate"):
            if not callable(getattr(own, method, None)):
                raise InputError(f"{kind} has no method {method}")

    def command(self, step: int, u: ArrayLike) -> str:
        if (fate := super().command(step, u)) == USED and hasattr(self._own, "command"):
            self._own.command(step, np.array(u))
        return fate

    def acknowledge(self, step: int, applied: bool) -> str:
        if (fate := super().acknowledge(step, applied)) == USED and hasattr(self._own, "acknowledge"):
            self._own.acknowledge(step, applied)
        return fate

    def estimate(self, step: int) -> Estimate:
        ours, theirs, n = super().estimate(step), self._own.estimate(step), len(self.model.states)
        try:
            x, P = (theirs.x, theirs.P) if isinstance(theirs, Estimate) else theirs
            ours.x, ours.P = finite("x", vector("x", x, n)), covariance("P", P, n)
        except (TypeError, ValueError) as error:
            raise RunError(
                f"{self.kind}: estimate({step}) must return a mean and a covariance: {error}"
            ) from None
        if self.model.targets:
            ours.z, ours.Pz = self._target(step, ours.x, ours.P)
        return ours

    def _keep_no_score(self, first: int, last: int) -> None:
        """Our own filter gives the status, but its innovations say nothing of the user's."""
        self._buffer.kalman_pass(first, last)
        self._buffer.beliefs.innovations[:] = 0

    def _store(self, sample: Sample) -> str:
        if (fate := super()._store(sample)) == USED:
            self._own.receive(sample.step, np.where(np.abs(sample.y) <= limits.MAGNITUDE, sample.y, np.nan))
        return fate


class OwnSettings(Own, DelayBufferSettings):
    def build(self, conditions: Conditions) -> Estimator:
        model, options = conditions.model, self.options_for(conditions)
        return OwnEstimator(
            model, self.delay(conditions), conditions.window, self.kind, self.make(model.own), **options
        )
