"""The Kalman filter, with and without a delay buffer."""

import math
from functools import partial
from typing import Annotated, Any, Literal, Unpack, get_args

from pydantic import PlainValidator

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, EstimatorSettings, Options
from runtime.errors import InputError
from runtime.estimation.estimator import Estimator
from runtime.estimation.kernels import unscented
from runtime.estimation.kernels.odds import USUAL_THRESHOLD
from runtime.features import Feature, check_together, taken_by
from runtime.model.model import Model

Damping = bool | float
Method = Literal["extended", "unscented"]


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

    With `damp_outliers`, a component whose own NIS is above a threshold has its R scaled by NIS / threshold.
    The threshold is the number given, or for True the one that 5% of sound components exceed. With that,
    or with `jumps` or `outliers` in the model, the explanations of a far reading are weighed.

    `method` says how functions in the model are treated: "extended" or "unscented".
    """

    kind = "buffered"
    handles = taken_by(kind)
    runs_in_blocks = True

    def __init__(
        self,
        model: Model,
        max_delay: int = 10,
        *,
        window: int = 1,
        damp_outliers: Damping = False,
        method: Method = "extended",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, max_delay, window, **options)
        model = model.full
        system = self._buffer.system
        if threshold := _damping(damp_outliers):
            check_together(model.features | {Feature.DAMPING})
            system.outlying = USUAL_THRESHOLD if threshold is True else threshold
        if method not in get_args(Method):
            raise InputError(f'method: expected "extended" or "unscented", found {method!r}')
        if method == "unscented" and model.dynamics:
            system.dynamics = partial(unscented.through_dynamics, model.dynamics)
        if method == "unscented" and model.measurement:
            system.measurement = partial(unscented.through_measurement, model.measurement)
        self._buffer.weigh_far_readings()
        self._buffer.relocate()


class KalmanEstimator(BufferedEstimator):
    """The plain Kalman filter: a reading that misses its own step is discarded."""

    kind = "kalman"
    handles = taken_by(kind)

    def __init__(
        self,
        model: Model,
        *,
        damp_outliers: Damping = False,
        method: Method = "extended",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, 0, damp_outliers=damp_outliers, method=method, **options)


class BufferedSettings(DelayBufferSettings):
    damp_outliers: Annotated[Damping, PlainValidator(_damping)] = False
    method: Method = "extended"

    def build(self, conditions: Conditions) -> Estimator:
        window, options = conditions.window, self.options_for(conditions)
        return BufferedEstimator(
            conditions.model,
            self.delay(conditions),
            window=window,
            damp_outliers=self.damp_outliers,
            method=self.method,
            **options,
        )


class KalmanSettings(EstimatorSettings):
    damp_outliers: Annotated[Damping, PlainValidator(_damping)] = False
    method: Method = "extended"

    def build(self, conditions: Conditions) -> Estimator:
        return KalmanEstimator(
            conditions.model,
            damp_outliers=self.damp_outliers,
            method=self.method,
            **self.options_for(conditions),
        )
