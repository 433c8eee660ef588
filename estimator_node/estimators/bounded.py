"""A filter whose covariance is below a known bound after every packet."""

from typing import Any, Unpack

import numpy as np
from pydantic import Field

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, Options
from runtime import limits
from runtime.arrays import Array, covariance
from runtime.errors import InputError
from runtime.estimation.estimator import USED, Estimator
from runtime.estimation.kernels.doubt import DOUBTFUL
from runtime.features import taken_by
from runtime.model.model import Model
from runtime.theory.window import least_window, window_observer
from runtime.wire.messages import Data, Samples


class BoundedEstimator(Estimator):
    """Takes packets of the last `window` samples, by `receive_window`, and updates with the newest one.

    If the next prior would not be <= `bound`, it takes instead the estimate that the window gives alone:
    A^(S-1) pinv(O) on the first S samples, and precomputed Kalman steps on the rest. So after any full
    window the prior is <= `bound`, however long the outage. `window` is by default S, the least that works.

    A window that is short or has holes is used sample by sample, as `BufferedEstimator` would use it.
    """

    kind = "bounded"
    handles = taken_by(kind)
    _takes_plain_samples = False

    def __init__(
        self, model: Model, window: int | None = None, max_delay: int = 10, **options: Unpack[Options]
    ) -> None:
        if window is None:
            window = least_window(model.full) if isinstance(model, Model) else 1
        super().__init__(model, max_delay, window, **options)
        self._observer = window_observer(model.full, window)
        self._blind = np.flatnonzero(~model.C.any(axis=1)).tolist()
        self._windows: dict[int, Array] = {}
        self._buffer.refilter = self._filter
        self.bound = model.visible(self._observer.bound)
        """M_bar."""

    def _take(self, message: Data) -> str:
        if not isinstance(message, Samples):
            return "wrong_kind"
        newest, buffer, first = message.step, self._buffer, message.step - self.window + 1
        latest = {step: y for step, _, y, _ in message.samples}
        try:
            window = np.array([*map(latest.__getitem__, range(first, newest + 1))])
        except KeyError:
            return super()._take(message)
        if self._blind:
            window[:, self._blind] = 0.0
        is_finite = sum(map(abs, window.ravel().tolist())) <= limits.MAGNITUDE
        if not is_finite or newest < buffer.open - self.max_delay:
            return super()._take(message)
        fate = self._store(message.samples[-1])
        if fate in (USED, "duplicate") and newest not in self._windows:
            self._windows[newest] = window
            buffer.note_data(newest)
            return USED
        return fate

    def _filter(self, first: int, last: int) -> None:
        buffer, beliefs = self._buffer, self._buffer.beliefs
        for step in range(first, last + 1):
            buffer.kalman_pass(step, step)
            if step in self._windows and not buffer.keeps_below(step, self._observer.bound):
                slot, (x, doubt) = step % beliefs.slots, self._observe(step)
                P = self._observer.covariance if doubt is None else self._observer.covariance + doubt
                if doubt is None or np.linalg.slogdet(P)[1] < np.linalg.slogdet(beliefs.P[slot])[1]:
                    beliefs.x[slot], beliefs.P[slot] = x, P
                    if buffer.evidence.doubt:
                        buffer.evidence.doubt.forget_cross(step)
        self._windows.pop(last - beliefs.slots, None)

    def _observe(self, step: int) -> tuple[Array, Array | None]:
        """The window's estimate, and any covariance that inputs of unknown fate add to its error."""
        evidence, observer = self._buffer.evidence, self._observer
        x = np.einsum("jab,jb->a", observer.from_readings, self._windows[step])
        if not self.model.inputs:
            return x, None
        slots = np.arange(step - self.window + 1, step) % evidence.slots
        applied = np.nan_to_num(evidence.applied[slots], nan=evidence.applied_probability)
        doubtful = np.flatnonzero(applied == DOUBTFUL)
        applied[doubtful] = 1  # their drive is the mean of the options
        effects = np.einsum("jab,jb->ja", observer.from_drives, evidence.drive[slots])
        added = (effects.T * applied * (1 - applied)) @ effects
        for place in doubtful.tolist():
            assert evidence.doubt is not None
            through, spread = (
                observer.from_drives[place],
                evidence.doubt.spread(step - self.window + 1 + place),
            )
            added += through @ spread @ through.T
        return x + applied @ effects, added if added.any() else None


class BoundedSettings(DelayBufferSettings):
    bound: Any = None
    probability: float | None = Field(default=None, gt=0, lt=1)
    """Questions for `farstate design`; the estimator does not use them."""

    def build(self, conditions: Conditions) -> Estimator:
        window, options = conditions.traffic.window, self.options_for(conditions)
        return BoundedEstimator(conditions.model, window, self.delay(conditions), **options)

    def check(self, model: Model, window: int) -> None:
        if window < (least := least_window(model.full)):
            raise InputError(
                f"bounded needs {least} samples in a packet; set [sensor] window = {least} or more"
            )
        BoundedEstimator(model, window, 0)
        if self.bound is not None:
            covariance("bound", self.bound, model.shown)
