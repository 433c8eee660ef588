"""The Kalman filter, with and without a delay buffer."""

from typing import Unpack

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, EstimatorSettings, Options
from runtime import kernels
from runtime.estimation.estimator import Estimator
from runtime.model.model import Model


class BufferedEstimator(Estimator):
    """The exact conditional mean, given all that has arrived with a delay of at most `max_delay` steps.

        x = x + K (y - C x)    P = (I - K C) P (I - K C)' + K R K'    K = P C' (C P C' + R)^-1
        x = A x + v B u        P = A P A' + Q

    A late reading is put in its place, and the filter runs forward again from there.
    """

    kind = "buffered"
    handles_correlated_noise = True

    def __init__(self, model: Model, max_delay: int = 10, **options: Unpack[Options]) -> None:
        super().__init__(model, max_delay, **options)

    def _filter(self, first: int, last: int) -> None:
        kernels.kalman_pass(self._system, self._evidence, self._beliefs, first, last)


class KalmanEstimator(BufferedEstimator):
    """The plain Kalman filter: a reading that misses its own step is discarded."""

    kind = "kalman"

    def __init__(self, model: Model, **options: Unpack[Options]) -> None:
        super().__init__(model, 0, **options)


class BufferedSettings(DelayBufferSettings):
    def build(self, conditions: Conditions) -> Estimator:
        return BufferedEstimator(conditions.model, self.delay(conditions), **self.options(conditions))


class KalmanSettings(EstimatorSettings):
    def build(self, conditions: Conditions) -> Estimator:
        return KalmanEstimator(conditions.model, **self.options(conditions))
