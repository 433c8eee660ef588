"""The Kalman filter, with and without a delay buffer."""

import math
from typing import Annotated, Any, ClassVar, Unpack

import numpy as np
from pydantic import PlainValidator

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, EstimatorSettings, Options
from runtime.errors import InputError
from runtime.estimation.estimator import Estimator
from runtime.model.model import Model

Damping = bool | float


def _damping(value: Any) -> Damping:
    if isinstance(value, bool) or (isinstance(value, int | float) and 0 < value < math.inf):
        return value
    raise InputError(f"expected damp_outliers to be true, false or a NIS above 0, found {value!r}")


class BufferedEstimator(Estimator):
    """The exact conditional mean, given all that has arrived with a delay of at most `max_delay` steps.

        x = x + K (y - C x)    P = (I - K C) P (I - K C)' + K R K'    K = P C' (C P C' + R)^-1
        x = A x + v B u        P = A P A' + Q

    A late reading is put in its place, and the filter runs forward again from there. For packets of
    several samples, give their number as `window`, and the buffer reaches back to the oldest.

    With `damp_outliers`, a reading whose NIS is above a threshold has its R scaled by sqrt(NIS / threshold).
    The threshold is the number given, or for True the one that 5% of sound readings exceed.
    """

    kind = "buffered"
    handles_correlated_noise = True
    handles_angles = True

    def __init__(
        self,
        model: Model,
        max_delay: int = 10,
        *,
        window: int = 1,
        damp_outliers: Damping = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, max_delay, window, **options)
        if threshold := _damping(damp_outliers):
            from scipy.special import chdtri

            if model.N.any():
                raise InputError("damp_outliers cannot be combined with correlated noise")
            components = np.arange(1, len(model.C) + 1)
            self._buffer.system.outlying[1:] = chdtri(components, 0.05) if threshold is True else threshold
            self._buffer.relocate()


class KalmanEstimator(BufferedEstimator):
    """The plain Kalman filter: a reading that misses its own step is discarded."""

    kind = "kalman"

    def __init__(self, model: Model, *, damp_outliers: Damping = False, **options: Unpack[Options]) -> None:
        super().__init__(model, 0, damp_outliers=damp_outliers, **options)


class BufferedSettings(DelayBufferSettings):
    damp_outliers: Annotated[Damping, PlainValidator(_damping)] = False

    fuses: ClassVar[bool] = True

    def build(self, conditions: Conditions) -> Estimator:
        window, options = conditions.window, self.options_for(conditions)
        return BufferedEstimator(
            conditions.model,
            self.delay(conditions),
            window=window,
            damp_outliers=self.damp_outliers,
            **options,
        )


class KalmanSettings(EstimatorSettings):
    damp_outliers: Annotated[Damping, PlainValidator(_damping)] = False

    fuses: ClassVar[bool] = True

    def build(self, conditions: Conditions) -> Estimator:
        return KalmanEstimator(
            conditions.model, damp_outliers=self.damp_outliers, **self.options_for(conditions)
        )
