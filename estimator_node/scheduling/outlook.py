"""What a scheduler knows as it decides."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.fused import FusedEstimator
from estimator_node.estimators.settings import Speaker
from estimator_node.estimators.smart import SmartEstimator
from runtime.arrays import Array, solve, symmetric
from runtime.estimation.estimator import Estimator

Pending = Sequence[tuple[int, int]]
"""The step and the sensor of each packet that has been granted and may yet come."""


class Prospect:
    """How the covariance of one unrelated part would go on, if packets came from such and such sensors."""

    def __init__(self, estimator: Estimator, rows: Mapping[int, Iterable[int]], shown: int) -> None:
        self._estimator, self._shown, model = estimator, shown, estimator.buffer.model
        self._A, self._Q = model.A, model.Q
        self.looks = {
            place: (model.C[[*own]], model.R[np.ix_([*own], [*own])]) for place, own in rows.items()
        }
        self._steady = estimator.steady if isinstance(estimator, SmartEstimator) else None

    def at(self, now: int, step: int, pending: Pending) -> Array:
        """Packets of steps up to `now` are counted as if they were of that step."""
        estimate = self._estimator.estimate(now)
        P = estimate._full[1] if estimate._full else estimate.P
        for each in range(now, step + 1):
            P = P if each == now else self._A @ P @ self._A.T + self._Q
            for sent, place in pending:
                if max(sent, now) == each and place in self.looks:
                    P = self._after(P, place)
        return P

    def benefit(self, P: Array, place: int) -> float:
        return float((P - self._after(P, place)).diagonal()[: self._shown].sum())

    def _after(self, P: Array, place: int) -> Array:
        if self._steady is not None:
            return self._steady
        C, R = self.looks[place]
        return symmetric(P - P @ C.T @ solve(C @ P @ C.T + R, C @ P))


def prospects_of(estimator: Estimator, speakers: Sequence[Speaker]) -> list[Prospect]:
    if isinstance(estimator, FusedEstimator):
        return [
            Prospect(part.estimator, part.rows, len(part.view.states))
            for part in estimator.parts
            if part.rows
        ]
    return [
        Prospect(
            estimator, {place: each.outputs for place, each in enumerate(speakers)}, len(estimator.model.A)
        )
    ]


@dataclass
class Outlook:
    step: int
    """The one that is being given out."""
    sensors: Sequence[str]
    slots: int
    age: NDArray[np.int64]
    """Each sensor's at that step, if the packets that are under way arrive and it sends no other."""
    x: Array
    P: Array
    """The first estimator's newest estimate."""
    _now: int = field(repr=False)
    _pending: Pending = field(repr=False)
    _prospects: Sequence[Prospect] = field(repr=False)

    def benefit(self, beside: Iterable[int] = ()) -> Array:
        """By how much each sensor's packet would lower the trace of P, if those at these places send too."""
        found, pending = (
            np.zeros(len(self.sensors)),
            [*self._pending, *((self.step, each) for each in beside)],
        )
        for prospect in self._prospects:
            P = prospect.at(self._now, self.step, pending)
            for place in prospect.looks:
                found[place] = prospect.benefit(P, place)
        return found
