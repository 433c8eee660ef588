"""The user's own estimator, among ours."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, Options, Speaker
from runtime import limits
from runtime.arrays import covariance, finite, vector
from runtime.errors import InputError, RunError
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import USED, Estimator
from runtime.features import OWN, taken_by
from runtime.model.model import Model
from runtime.settings.section import Own
from runtime.theory.riccati import ideal_visible
from runtime.theory.views import view_through
from runtime.wire.messages import Data, LocalEstimate, Sample


class OwnEstimator(Estimator):
    """The delay buffer keeps the accounts: what is a duplicate or too late, and the status and the age."""

    kind = OWN
    handles = taken_by(OWN)
    _sees_readings = _takes_plain_samples = False

    def __init__(
        self,
        model: Model,
        max_delay: int,
        window: int,
        kind: str,
        own: Any,
        speakers: Sequence[Speaker] = (),
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, max_delay, window, **options)
        self.kind, self._own = kind, own
        self._shifts = self._buffer.feeds_through = False  # it is given the readings as they are
        self._buffer.refilter = self._keep_no_score
        self._speakers = speakers
        self._steady = {
            place: ideal_visible(view_through(self.model, each.outputs).model if speakers[1:] else model)
            for place, each in enumerate(speakers)
            if each.is_smart
        }
        needed = {"receive_estimate" if each.is_smart else "receive" for each in speakers} or {"receive"}
        for method in (*sorted(needed), "estimate"):
            if not callable(getattr(own, method, None)):
                raise InputError(f"{kind} has no method {method}")

    def command(self, step: int, u: ArrayLike) -> str:
        if (fate := super().command(step, u)) == USED and hasattr(self._own, "command"):
            self._own.command(step, np.array(u))
        return fate

    def acknowledge(self, step: int, applied: bool) -> str:
        if (fate := super().acknowledge(step, applied)) == USED and hasattr(self._own, "acknowledge"):
            self._own.acknowledge(step, applied)
        return fate

    def estimate(self, step: int) -> Estimate:
        ours, theirs, n = super().estimate(step), self._own.estimate(step), len(self.model.states)
        try:
            x, P = (theirs.x, theirs.P) if isinstance(theirs, Estimate) else theirs
            ours.x, ours.P = finite("x", vector("x", x, n)), covariance("P", P, n)
        except (TypeError, ValueError) as error:
            raise RunError(
                f"{self.kind}: estimate({step}) must return a mean and a covariance: {error}"
            ) from None
        if self.model.targets:
            ours.z, ours.Pz = self._target(step, ours.x, ours.P)
        return ours

    def _keep_no_score(self, first: int, last: int) -> None:
        """Our own filter gives the status, but its innovations say nothing of the user's."""
        self._buffer.kalman_pass(first, last)
        self._buffer.beliefs.innovations[:] = 0

    def _take(self, message: Data) -> str:
        if not isinstance(message, LocalEstimate):
            return super()._take(message) if hasattr(self._own, "receive") else "wrong_kind"
        if message.sensor not in self._steady:
            return "wrong_kind"
        step, speaker = message.step, self._speakers[message.sensor]
        if (P := self._steady[message.sensor] if message.P is None else message.P) is None:
            return "malformed"
        # A reading of its outputs keeps the accounts. Its value does not matter.
        y = np.full(len(self.model.outputs), np.nan)
        y[speaker.outputs] = 0
        if (fate := self._buffer.store(step, 0, y)) == USED:
            whose = [speaker.name] if len(self._speakers) > 1 else []
            self._own.receive_estimate(step, message.x.copy(), P.copy(), *whose)
        return fate

    def _store(self, sample: Sample) -> str:
        if (fate := super()._store(sample)) == USED:
            self._own.receive(sample.step, np.where(np.abs(sample.y) <= limits.MAGNITUDE, sample.y, np.nan))
        return fate


class OwnSettings(Own, DelayBufferSettings):
    def build(self, conditions: Conditions) -> Estimator:
        model, options = conditions.model, self.options_for(conditions)
        return OwnEstimator(
            model,
            self.delay(conditions),
            conditions.window,
            self.kind,
            self.make(model.own),
            conditions.speakers,
            **options,
        )
