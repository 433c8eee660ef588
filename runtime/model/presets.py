"""Ready-made plants, as keyword arguments for `Model`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_MOTOR = {"dt": 0.01, "A": [[1, 0.1], [0, 0.8]], "C": [[1, 0]], "Q": [[0.2, 0.1], [0.1, 1]], "R": 1}
_PENDUBOT_DISTURBANCE = (0.003, 1, -0.005, -2.15)

PRESETS: dict[str, dict[str, Any]] = {
    "motor": _MOTOR,
    "pendulum": _MOTOR | {"A": [[1.2, 0.1], [0, 0.8]]},
    "two-pole": {"dt": 0.1, "A": [[1.25, 0], [1, 1.1]], "C": [[1, 1]], "Q": 20, "R": 2.5},
    "pendubot": {
        "dt": 0.005,
        "A": [
            [1.001, 0.005, 0, 0],
            [0.35, 1.001, -0.135, 0],
            [-0.001, 0, 1.001, 0.005],
            [-0.375, -0.001, 0.59, 1.001],
        ],
        "B": [[0.001], [0.54], [-0.002], [-1.066]],
        "C": [[1, 0, 0, 0], [0, 0, 1, 0]],
        "Q": [[a * b for b in _PENDUBOT_DISTURBANCE] for a in _PENDUBOT_DISTURBANCE],
        "R": 0.001,
    },
    "constant-velocity": {
        "dt": 0.1,
        "continuous": True,
        "states": ["x", "y", "vx", "vy"],
        "outputs": ["x", "y"],
        "A": [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0]],
        "C": [[1, 0, 0, 0], [0, 1, 0, 0]],
        "Q": [0, 0, 0.5, 0.5],
        "R": 0.09,
        "P0": 100,
    },
}

CHAINS = {"level": [""], "trend": ["", "_rate"], "acceleration": ["", "_rate", "_acceleration"]}
"""Presets that follow each output on its own, by the endings of their states' names."""


def chain(name: str, outputs: Sequence[str], Q: object = 1.0) -> dict[str, Any]:
    order, each = len(CHAINS[name]), np.eye(len(outputs))
    return {
        "dt": 1.0,
        "continuous": True,
        "outputs": outputs,
        "states": [output + ending for ending in CHAINS[name] for output in outputs],
        "A": np.kron(np.eye(order, k=1), each),
        "C": np.kron(np.eye(1, order), each),
        "Q": on_last(name, len(outputs), Q),
        "R": 1.0,
        "P0": "unknown",
    }


def on_last(name: str, outputs: int, variance: object) -> object:
    """A variance for each output, or one for all, is that of its last derivative. Others stay as given."""
    is_list = isinstance(variance, list) and len(variance) == outputs
    values: Any = variance if is_list else [variance] * outputs
    if not all(isinstance(each, int | float) for each in values):
        return variance
    return np.kron(np.eye(len(CHAINS[name]))[-1], values)
