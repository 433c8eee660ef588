"""The theory of each kind of estimator."""

from typing import Any

from estimator_node.estimators import ESTIMATORS
from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.estimators.static_gain import StaticGainSettings
from estimator_node.estimators.stationary import StationarySettings
from farstate.prediction.theories.bounded import BoundedTheory
from farstate.prediction.theories.kalman import BufferedTheory, KalmanTheory, SmartTheory
from farstate.prediction.theories.nack import NackTheory
from farstate.prediction.theories.static_gain import StaticGainTheory
from farstate.prediction.theories.stationary import StationaryTheory
from farstate.prediction.theories.switched import SwitchedTheory
from farstate.prediction.theories.theory import Theory

THEORIES: dict[str, type[Theory[Any]]] = {
    "buffered": BufferedTheory,
    "kalman": KalmanTheory,
    "static-gain": StaticGainTheory,
    "smart": SmartTheory,
    "bounded": BoundedTheory,
    "stationary": StationaryTheory,
    "nack": NackTheory,
}


def theory_for(settings: EstimatorSettings) -> Theory[Any]:
    if isinstance(settings, StaticGainSettings | StationarySettings) and settings.memory:
        return SwitchedTheory(settings)
    return THEORIES.get(ESTIMATORS.kind_of(settings), Theory)(settings)
