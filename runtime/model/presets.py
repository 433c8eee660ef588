"""Ready-made plants, as keyword arguments for `Model`."""

from typing import Any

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
