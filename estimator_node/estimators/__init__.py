"""The estimators, one to a file, and the `kind` by which a scenario names each."""

from typing import Annotated

from pydantic import PlainValidator

from estimator_node.estimators.bounded import BoundedSettings
from estimator_node.estimators.buffered import BufferedSettings, KalmanSettings
from estimator_node.estimators.nack import NackSettings
from estimator_node.estimators.own import OwnSettings
from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.estimators.smart import SmartSettings
from estimator_node.estimators.static_gain import StaticGainSettings
from estimator_node.estimators.stationary import StationarySettings
from runtime.settings.section import Registry

ESTIMATORS = Registry[EstimatorSettings](
    {
        "buffered": BufferedSettings,
        "kalman": KalmanSettings,
        "static-gain": StaticGainSettings,
        "smart": SmartSettings,
        "bounded": BoundedSettings,
        "stationary": StationarySettings,
        "nack": NackSettings,
    },
    default="buffered",
    own=OwnSettings,
)
EstimatorSetting = Annotated[EstimatorSettings, PlainValidator(ESTIMATORS.parse)]
