"""Where each public name comes from. Import them from `farstate`."""

from collections.abc import Callable
from typing import Any

import runtime

if not hasattr(runtime, "__path__"):
    raise ImportError(f"{runtime.__file__} hides farstate's own package `runtime`; rename that file")

from estimator_node.estimators import ESTIMATORS
from estimator_node.estimators.bounded import BoundedEstimator as BoundedEstimator
from estimator_node.estimators.buffered import BufferedEstimator as BufferedEstimator
from estimator_node.estimators.buffered import KalmanEstimator as KalmanEstimator
from estimator_node.estimators.nack import NackEstimator as NackEstimator
from estimator_node.estimators.smart import SmartEstimator as SmartEstimator
from estimator_node.estimators.static_gain import StaticGainEstimator as StaticGainEstimator
from estimator_node.estimators.stationary import StationaryEstimator as StationaryEstimator
from estimator_node.scheduling.settings import SCHEDULES
from farstate.library.arrays import filter as filter
from farstate.library.arrays import smooth as smooth
from farstate.library.calls import compare as compare
from farstate.library.calls import design as design
from farstate.library.calls import export as export
from farstate.library.calls import fit as fit
from farstate.library.calls import learn as learn
from farstate.library.margin import margin as margin
from farstate.library.nodes import EstimatorNode as EstimatorNode
from farstate.library.nodes import SensorNode as SensorNode
from farstate.library.running import run as run
from farstate.scoring.run import Run as Run
from farstate.scoring.track import Track as Track
from runtime.errors import InputError as InputError
from runtime.errors import RunError as RunError
from runtime.estimation.estimate import Estimate as Estimate
from runtime.model.model import Model as Model
from sensor_node.triggers import TRIGGERS


def register_estimator(kind: str, factory: Callable[..., Any]) -> None:
    """Let scenarios in this process name `kind`.

    `factory(model, **options)` makes an object with `receive(step, y)`, and `estimate(step)`, which returns
    the mean and the covariance.
    """
    ESTIMATORS.register(kind, factory)


def register_trigger(kind: str, factory: Callable[..., Any]) -> None:
    """Let scenarios in this process name `kind`.

    `factory(model, **options)` makes a function of (silence, d), which returns the chance of sending.
    """
    TRIGGERS.register(kind, factory)


def register_schedule(kind: str, factory: Callable[..., Any]) -> None:
    """Let scenarios in this process name `kind`.

    `factory(model, **options)` makes a function of (seen), which returns the sensors that may send.
    """
    SCHEDULES.register(kind, factory)
