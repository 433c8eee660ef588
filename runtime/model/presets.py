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
    """A `Q` for each output, or one for all, is the intensity of the noise that drives its last
    derivative.
    """
    order, each = len(CHAINS[name]), np.eye(len(outputs))
    for_each = isinstance(Q, int | float) or (
        isinstance(Q, list) and len(Q) == len(outputs) and all(isinstance(q, int | float) for q in Q)
    )
    return {
        "dt": 1.0,
        "continuous": True,
        "outputs": outputs,
        "states": [output + ending for ending in CHAINS[name] for output in outputs],
        "A": np.kron(np.eye(order, k=1), each),
        "C": np.kron(np.eye(1, order), each),
        "Q": np.kron(np.eye(order)[-1], each.diagonal() * np.asarray(Q)) if for_each else Q,
        "R": 1.0,
        "P0": "unknown",
    }
