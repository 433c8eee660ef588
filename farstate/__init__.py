"""Real-time state estimation over lossy, delaying networks.

import farstate

model = farstate.Model(A=A, C=C, Q=Q, R=R, dt=0.01)
estimator = farstate.BufferedEstimator(model, max_delay=15)
estimator.receive(7, y)  # any order, any delay
estimate = estimator.estimate(9)
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from farstate.library.names import (
        BoundedEstimator,
        BufferedEstimator,
        Estimate,
        EstimatorNode,
        InputError,
        KalmanEstimator,
        Model,
        NackEstimator,
        Run,
        RunError,
        SensorNode,
        SmartEstimator,
        StaticGainEstimator,
        StationaryEstimator,
        Track,
        compare,
        design,
        export,
        filter,
        fit,
        learn,
        margin,
        register_estimator,
        register_schedule,
        register_trigger,
        run,
        smooth,
    )

__version__ = "0.2.0"
__all__ = [
    "BoundedEstimator",
    "BufferedEstimator",
    "Estimate",
    "EstimatorNode",
    "InputError",
    "KalmanEstimator",
    "Model",
    "NackEstimator",
    "Run",
    "RunError",
    "SensorNode",
    "SmartEstimator",
    "StaticGainEstimator",
    "StationaryEstimator",
    "Track",
    "compare",
    "design",
    "export",
    "filter",
    "fit",
    "learn",
    "margin",
    "register_estimator",
    "register_schedule",
    "register_trigger",
    "run",
    "smooth",
]


def __getattr__(name: str) -> object:
    # Loaded on first use, because the command must set up its process before numpy is imported.
    if name not in __all__:
        raise AttributeError(f"module 'farstate' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module("farstate.library.names"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
