"""The estimators, one to a file, and the `kind` by which a scenario names each."""

from typing import Annotated

from pydantic import PlainValidator

from estimator_node.estimators.buffered import BufferedSettings, KalmanSettings
from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.estimators.static_gain import StaticGainSettings
from runtime.scenario.settings import Registry

ESTIMATORS = Registry[EstimatorSettings](
    {
        "kalman": KalmanSettings,
        "buffered": BufferedSettings,
        "static-gain": StaticGainSettings,
    },
    default="buffered",
)
EstimatorSetting = Annotated[EstimatorSettings, PlainValidator(ESTIMATORS.parse)]
