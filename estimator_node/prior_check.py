"""Whether the first readings contradict x0 and P0."""

import numpy as np

from runtime.arrays import Array, nearest_turn
from runtime.estimation.series import Series
from runtime.model.discretise import repeat
from runtime.model.model import Model

_DEVIATIONS = 4


class PriorCheck:
    __slots__ = ("_model", "_unseen", "is_done")

    def __init__(self, model: Model) -> None:
        self._model, self._unseen = model.full, np.ones(len(model.outputs), bool)
        self.is_done = model.no_prior or bool(model.D.any())

    def look_at(self, series: Series, first: int = 0) -> list[str]:
        rows, steps = (
            np.unique(np.isfinite(series.readings).argmax(axis=0) if len(series.readings) else []),
            series.steps,
        )
        found = (self.look(first + int(steps[row]), series.readings[row]) for row in rows if not self.is_done)
        return [warning for warning in found if warning]

    def look(self, step: int, y: Array) -> str | None:
        """A warning, if this is the first value of an output and it is far from what the prior expects."""
        model, new = self._model, self._unseen & np.isfinite(y)
        self._unseen &= ~new
        self.is_done = not self._unseen.any()
        if not new.any() or (step > 1 and (model.inputs or model.dynamics or model.drift.any())):
            return None  # by then the plant may have been driven anywhere
        A, Q = repeat(model.A, model.Q, step)
        with np.errstate(all="ignore"):
            expected = model.C @ (A @ model.x0 + step * model.drift) + model.offset
            deviations = np.sqrt((model.C @ (A @ model.P0 @ A.T + Q) @ model.C.T + model.R).diagonal())
            far = new & (np.abs(nearest_turn(y, expected, model.turns) - expected) > _DEVIATIONS * deviations)
        for row in np.flatnonzero(far)[:1]:
            self.is_done = True
            remedy = "set x0, or raise P0" if not model.is_linear else 'set x0 and P0, or P0 = "unknown"'
            return (
                f"{model.outputs[row]} starts at {y[row]:.4g}, where the prior expects "
                f"{expected[row]:.4g} ± {deviations[row]:.2g}, "
                f"so the first estimates are wrong; under [model], {remedy}"
            )
        return None
