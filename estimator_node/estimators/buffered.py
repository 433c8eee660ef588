"""The Kalman filter, with and without a delay buffer."""

from dataclasses import replace
from typing import ClassVar, Unpack

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, EstimatorSettings, Options
from runtime.design.forecast import Forecast, kalman_forecast
from runtime.estimation.estimator import Estimator
from runtime.model.model import Model


class BufferedEstimator(Estimator):
    """The exact conditional mean, given all that has arrived with a delay of at most `max_delay` steps.

        x = x + K (y - C x)    P = (I - K C) P (I - K C)' + K R K'    K = P C' (C P C' + R)^-1
        x = A x + v B u        P = A P A' + Q

    A late reading is put in its place, and the filter runs forward again from there. For packets of
    several samples, give their number as `window`, and the buffer reaches back to the oldest.
    """

    kind = "buffered"
    handles_correlated_noise = True

    def __init__(
        self, model: Model, max_delay: int = 10, *, window: int = 1, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, max_delay, window, **options)


class KalmanEstimator(BufferedEstimator):
    """The plain Kalman filter: a reading that misses its own step is discarded."""

    kind = "kalman"

    def __init__(self, model: Model, **options: Unpack[Options]) -> None:
        super().__init__(model, 0, **options)


class BufferedSettings(DelayBufferSettings):
    fuses: ClassVar[bool] = True

    def build(self, conditions: Conditions) -> Estimator:
        window, options = conditions.window, self.options(conditions)
        return BufferedEstimator(conditions.model, self.delay(conditions), window=window, **options)

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        return kalman_forecast(conditions.model, conditions.traffic, max_delay)


class KalmanSettings(EstimatorSettings):
    fuses: ClassVar[bool] = True

    def build(self, conditions: Conditions) -> Estimator:
        return KalmanEstimator(conditions.model, **self.options(conditions))

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        return kalman_forecast(conditions.model, replace(conditions.traffic, window=1), max_delay)
