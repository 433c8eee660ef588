"""Whether floats can carry a model.

A float rounds each number by up to 2^-24 of itself. The rounding of the state is taken as noise in every
step, which the filter then has to forget. That of A and C is a push in proportion to the state.
"""

from pathlib import Path

import numpy as np

from farstate.firmware.sensor import vague_variances
from farstate.firmware.writing import LARGEST_FLOAT, SMALLEST_FLOAT
from farstate.scenario.packets import settling
from farstate.scenario.scenario import Scenario
from runtime.arrays import Array
from runtime.balancing import sizes_in_noise
from runtime.model.model import Model
from runtime.theory.riccati import filter_gain, filtered, ideal_prior, lyapunov
from sensor_node.sources.table import log_readings

_HALF_A_DIGIT = 2.0**-24
_ROUNDINGS = 2  # of a state in one step: as it is predicted, and as it is corrected
_TOLERABLE = 0.14  # of a deviation, which adds 1% to the error
_STEPS = 1000  # over which a state is taken to wander, if neither a log nor `steps` tells


class Floats:
    """For a filter of this model; or with `rows`, for those readings of it that are only passed on."""

    def __init__(self, model: Model, rows: list[int] | None = None) -> None:
        self._model, self._rows = model, rows
        self.names = model.states if rows is None else tuple(model.outputs[row] for row in rows)
        self.largest = _TOLERABLE / np.maximum(self._shares(), 1e-300)
        """For each of those, the size at which its rounding begins to matter."""

    def doubts(self, scenario: Scenario, index: int) -> list[str]:
        full, remedy = self._model.full, "or export with --doubles"
        if self._rows is None:
            vague = vague_variances(full, doubles=False)
            usual = sizes_in_noise(full.A, full.C, full.Q, full.R) ** 2
            if vague.max() * 1e7 > LARGEST_FLOAT or usual.min() * 1e-6 < SMALLEST_FLOAT:
                return [
                    "floats cannot carry this model, since its variances are out of their range; change "
                    f"its units, {remedy}"
                ]
        return [
            f"floats cannot carry this model: {name} reaches {size:.2g}, and beyond {most:.2g} their "
            f"rounding adds over 1% to the error; count it from a nearer zero, {remedy}"
            for name, size, most in zip(self.names, self._sizes(scenario, index), self.largest, strict=True)
            if not size <= most
        ][:3]

    def _shares(self) -> Array:
        """Of the worst deviation, for each unit of size."""
        own, rows = self._model, self._rows
        if rows is not None:
            deviations = np.sqrt(own.full.R.diagonal()[rows])
            return np.asarray(2 * _HALF_A_DIGIT / np.where(deviations > 0, deviations, np.inf))
        if (model := settling(own)) is None or (prior := ideal_prior(model)) is None:
            return np.zeros(own.shown)
        K, identity = filter_gain(model, prior), np.eye(len(model.A))
        kept, shares = identity - K @ model.C, []
        pushes = kept @ _error_of(model.A) - K @ _error_of(model.C)
        biases = (
            np.abs(np.linalg.lstsq(identity - kept @ model.A, pushes, rcond=None)[0])
            + _HALF_A_DIGIT * identity
        )
        for state in range(own.shown):
            noise = _ROUNDINGS * np.diag(identity[state]) + K @ np.diag(model.C[:, state] ** 2) @ K.T
            spread = lyapunov(kept @ model.A, noise * _HALF_A_DIGIT**2 / 3).diagonal() + biases[:, state] ** 2
            shares.append(np.sqrt(spread / filtered(model, prior).diagonal())[: own.shown].max())
        return np.array(shares)

    def _sizes(self, scenario: Scenario, index: int) -> Array:
        """How large each gets: in the sensor's log, or else in a run of the scenario."""
        model, sensor, view = self._model, scenario.sensors[index], scenario.view(index)
        states, readings = np.abs(model.x0), np.abs(model.offset)
        if isinstance(sensor.source, Path) and sensor.source.exists():
            logged = log_readings(scenario.model, sensor, scenario.logs[index])
            usual = np.nanpercentile(np.abs(np.vstack([logged, np.zeros(logged.shape[1])])), 99, axis=0)
            readings = usual[view.outputs] if view and len(model.C) < len(usual) else usual[: len(model.C)]
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                P, A, Q = model.P0 * (not model.no_prior), model.A, model.Q
                for _ in range(
                    0 if scenario.control else (scenario.settings.steps or _STEPS).bit_length() - 1
                ):
                    A, Q = A @ A, A @ Q @ A.T + Q
                states = states + 3 * np.sqrt(np.nan_to_num((A @ P @ A.T + Q).diagonal(), nan=np.inf))
        with np.errstate(invalid="ignore"):
            if self._rows is not None:
                return np.asarray(
                    np.fmax(readings, np.abs(model.C) @ states + np.abs(model.offset))[self._rows]
                )
        return np.asarray(np.maximum(states, np.abs(np.linalg.pinv(model.C)) @ readings))


def _error_of(matrix: Array) -> Array:
    return np.asarray(matrix.clip(-LARGEST_FLOAT, LARGEST_FLOAT).astype(np.float32) - matrix)
