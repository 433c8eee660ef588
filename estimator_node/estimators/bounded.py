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
from runtime.model.model import Model
from runtime.theory.riccati import coast
from runtime.theory.window import at_most, least_window, margin_weights, window_observer
from runtime.wire.messages import Data, Samples


class BoundedEstimator(Estimator):
    """Takes packets of the last `window` samples, by `receive_window`, and updates with the newest one.

    If the next prior would not be <= `bound`, it takes instead the estimate that the window gives alone:
    A^(S-1) pinv(O) on the first S samples, and precomputed Kalman steps on the rest. So after any full
    window the prior is <= `bound`, however long the outage. `window` is by default S, the least that works.

    A window that is short or has holes is used sample by sample, as `BufferedEstimator` would use it.
    """

    kind = "bounded"
    handles_drift = False
    _takes_plain_samples = False

    def __init__(
        self, model: Model, window: int | None = None, max_delay: int = 10, **options: Unpack[Options]
    ) -> None:
        if window is None:
            window = least_window(model) if isinstance(model, Model) else 1
        super().__init__(model, max_delay, window, **options)
        self._observer = window_observer(model, window)
        self._blind = np.flatnonzero(~model.C.any(axis=1)).tolist()
        self._windows: dict[int, Array] = {}
        self._buffer.refilter = self._filter
        self.bound = self._observer.bound
        """M_bar."""
        self._weights = margin_weights(model, self.bound)

    def _take(self, message: Data) -> str:
        if not isinstance(message, Samples):
            return "wrong_kind"
        latest = {sample.step: sample.y for sample in message.samples}
        rows = [latest.get(step) for step in range(message.step - self.window + 1, message.step + 1)]
        window = np.array([y for y in rows if y is not None])
        if self._blind:
            window[:, self._blind] = 0.0
        if len(window) < self.window or not all(abs(y) <= limits.MAGNITUDE for y in window.ravel().tolist()):
            return super()._take(message)
        fate = super()._take(Samples(message.samples[-1:]))
        if fate in (USED, "duplicate") and message.step not in self._windows:
            self._windows[message.step] = window
            self._buffer.note_data(message.step)
            return USED
        return fate

    def _filter(self, first: int, last: int) -> None:
        beliefs = self._buffer.beliefs
        for step in range(first, last + 1):
            self._buffer.kalman_pass(step, step)
            slot = step % beliefs.slots
            if step in self._windows and not self._keeps_bound(beliefs.P[slot]):
                x, doubt = self._observe(step)
                P = self._observer.covariance + doubt
                if not doubt.any() or P.trace() < beliefs.P[slot].trace():
                    beliefs.x[slot], beliefs.P[slot] = x, P
                    if self._buffer.evidence.doubt:
                        self._buffer.evidence.doubt.forget_cross(step)
        self._windows.pop(last - beliefs.slots, None)

    def _keeps_bound(self, P: Array) -> bool:
        if self._weights is not None and np.vdot(product := self._weights.dot(P), product.T) <= 1:
            return True
        return at_most(coast(self.model, P), self.bound)

    def _observe(self, step: int) -> tuple[Array, Array]:
        """The window's estimate, and the covariance that inputs of unknown fate add to its error."""
        evidence, observer = self._buffer.evidence, self._observer
        slots = np.arange(step - self.window + 1, step) % evidence.slots
        applied = np.nan_to_num(evidence.applied[slots], nan=evidence.applied_probability)
        doubtful = np.flatnonzero(applied == DOUBTFUL)
        applied[doubtful] = 1  # their drive is the mean of the options
        effects = np.einsum("jab,jb->ja", observer.from_drives, evidence.drive[slots])
        x = np.einsum("jab,jb->a", observer.from_readings, self._windows[step]) + applied @ effects
        added = (effects.T * applied * (1 - applied)) @ effects
        for place in doubtful.tolist():
            assert evidence.doubt is not None
            through, spread = (
                observer.from_drives[place],
                evidence.doubt.spread(step - self.window + 1 + place),
            )
            added += through @ spread @ through.T
        return x, added


class BoundedSettings(DelayBufferSettings):
    bound: Any = None
    probability: float | None = Field(default=None, gt=0, lt=1)
    """Questions for `farstate design`; the estimator does not use them."""

    def build(self, conditions: Conditions) -> Estimator:
        window, options = conditions.traffic.window, self.options_for(conditions)
        return BoundedEstimator(conditions.model, window, self.delay(conditions), **options)

    def check(self, model: Model, window: int) -> None:
        if window < (least := least_window(model)):
            raise InputError(
                f"bounded needs {least} samples in a packet; set [sensor] window = {least} or more"
            )
        BoundedEstimator(model, window, 0)
        if self.bound is not None:
            covariance("bound", self.bound, len(model.states))
