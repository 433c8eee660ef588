"""The remote half of a smart sensor."""

from typing import ClassVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from estimator_node.estimators.fused import FusedEstimator
from estimator_node.estimators.settings import Conditions, DelayBufferSettings, Options
from runtime.arrays import Array, covariance, finite, vector, whole
from runtime.errors import InputError
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import USED, Estimator
from runtime.estimation.kernels.no_prior import VAST
from runtime.features import taken_by
from runtime.model.model import Model
from runtime.theory.riccati import ideal_visible
from runtime.wire.messages import Data, LocalEstimate

_GENEROUS_DELAY = 1000  # a late estimate costs only predictions, so there is little reason to refuse one


class SmartEstimator(Estimator):
    """Takes the newest estimate that the sensor's own Kalman filter has sent, and predicts it to the present.

        x = A x + v B u        P = A P A' + Q

    P ignores what the sensor's silence implies. In a scenario, `Bank.claims` corrects it for that.
    """

    kind = "smart"
    handles = taken_by(kind)
    _sees_readings = _takes_plain_samples = False

    def __init__(self, model: Model, max_delay: int = _GENEROUS_DELAY, **options: Unpack[Options]) -> None:
        if options.get("stale_after") is None:
            options["stale_after"] = 10
        super().__init__(model, max_delay, **options)
        model = self.model
        n, m = len(model.states), len(model.outputs)
        if model.noise[n + m :, n : n + m].any():
            raise InputError(
                "smart cannot handle a target whose noise is in the reading (Dz H' other than 0)"
            )
        self.steady = ideal_visible(model)
        self._received: dict[int, tuple[Array, Array]] = {}
        self._buffer.refilter = self._filter
        self._buffer.weigh_far_readings()  # it gets none, but its state may jump between estimates
        self._newest = -1
        if model.no_prior:  # the first estimate replaces it whole, so any vast one is exact
            beliefs, system = self._buffer.beliefs, self._buffer.system
            beliefs.no_prior, beliefs.P0 = False, np.diag(VAST * system.sizes**2)

    def receive_estimate(self, step: int, x: ArrayLike, P: ArrayLike | None = None) -> str:
        """Take the sensor's filtered estimate of `step`. P is by default the steady Kalman filter's."""
        n = len(self.model.states)
        if P is None and self.steady is None:
            raise InputError("P: missing, and an undetectable model has no steady covariance")
        mean, spread = finite("x", vector("x", x, n)), None if P is None else covariance("P", P, n)
        return self.deliver(LocalEstimate(whole("step", step, 0), mean, spread))

    def receive(self, step: int, y: ArrayLike, reading: int = 0, std: ArrayLike | None = None) -> str:
        raise InputError("smart takes estimates: filter with a KalmanEstimator, and call receive_estimate")

    def estimate(self, step: int) -> Estimate:
        estimate = super().estimate(step)
        if estimate.age is None and self.model.no_prior:  # its vast stand-in for a prior has not diverged
            estimate.status = "waiting"
        return estimate

    def _take(self, message: Data) -> str:
        if not isinstance(message, LocalEstimate):
            return "wrong_kind"
        step, P = message.step, self.steady if message.P is None else message.P
        if P is None:
            return "malformed"
        if step in self._received:
            return "duplicate"
        if step < self._newest <= self._buffer.open:
            return "superseded"
        fate = self._buffer.admit(step, self.max_delay)
        if fate == USED:
            self._received[step] = message.x, P
            self._newest = max(self._newest, step)
            self._buffer.note_data(step)
        return fate

    def _filter(self, first: int, last: int) -> None:
        beliefs, doubt = self._buffer.beliefs, self._buffer.evidence.doubt
        for step in range(first, last + 1):
            if step in self._received and doubt:
                doubt.forget(step)  # the sensor knew its own inputs
            if step in self._received:
                self._buffer.replace(step, *self._received[step])
            else:
                self._buffer.kalman_pass(step, step)  # with no readings, a prediction
        self._received.pop(last - beliefs.slots, None)


class SmartSettings(DelayBufferSettings):
    takes: ClassVar[str] = "estimate"
    uses_window: ClassVar[bool] = False

    def build(self, conditions: Conditions) -> Estimator:
        model, delay, options = conditions.model, self.delay(conditions), self.options_for(conditions)
        if len(conditions.speakers) > 1:
            return FusedEstimator(
                model, conditions.speakers, delay, conditions.window, SmartEstimator, **options
            )
        return SmartEstimator(model, delay, **options)

    def check(self, model: Model, window: int) -> None:
        SmartEstimator(model, 0)

    def delay(self, conditions: Conditions) -> int:
        return _GENEROUS_DELAY if self.max_delay is None else self.max_delay

    def usual_age(self, conditions: Conditions) -> int:
        return min(conditions.covering_delay, self.delay(conditions))
