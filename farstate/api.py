"""Where each public name comes from. Import them from `farstate`."""

import runtime

if not hasattr(runtime, "__path__"):
    raise ImportError(f"{runtime.__file__} hides farstate's own package `runtime`; rename that file")

from estimator_node.estimators.bounded import BoundedEstimator as BoundedEstimator
from estimator_node.estimators.buffered import BufferedEstimator as BufferedEstimator
from estimator_node.estimators.buffered import KalmanEstimator as KalmanEstimator
from estimator_node.estimators.nack import NackEstimator as NackEstimator
from estimator_node.estimators.smart import SmartEstimator as SmartEstimator
from estimator_node.estimators.static_gain import StaticGainEstimator as StaticGainEstimator
from estimator_node.estimators.stationary import StationaryEstimator as StationaryEstimator
from runtime.errors import InputError as InputError
from runtime.estimation.estimate import Estimate as Estimate
from runtime.model.model import Model as Model
