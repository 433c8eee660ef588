"""Filtering while it is not known which input acted.

Let z be the state of the actuator's playback, as a vector that has 1 in its place and 0 elsewhere. Then

    x+ = A x + B U z + w        z+ = T' z + (white noise)

where the columns of U are the inputs that it could be playing. That is a linear model, so z is filtered along
with x. Losses that come in a burst, and a cut that goes on, then add up as they really do.
"""

import math
from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array
from runtime.estimation.ledger import Ledger

DOUBTFUL = -1.0
"""In place of v, for a step whose input is one of the ledger's options."""


@dataclass(slots=True, eq=False)
class Playing:
    """The estimate of z at one step. One that comes from `Doubt.at` is changed in place."""

    mean: Array
    spread: Array
    cross: Array
    """The covariance of the state's error with that of z."""

    def moved(self, transition: Array) -> "Playing":
        shares = np.maximum(self.mean, 0)
        weighted = transition.T * (shares / shares.sum())
        spread = (transition.T @ self.spread - weighted) @ transition
        spread.flat[:: len(shares) + 1] += weighted.sum(axis=1)
        return Playing(self.mean @ transition, spread, self.cross @ transition)

    def correct(self, K: Array, C: Array) -> None:
        """After the state has been updated with a fixed gain, which leaves z as it is."""
        self.cross -= K @ (C @ self.cross)

    def learn(self, K: Array, seen: Array, solved: Array, innovation: Array) -> None:
        """After a Kalman update. `seen` is C times `cross`, and `solved` is S^-1 times that."""
        self.mean += innovation @ solved
        self.spread -= seen.T @ solved
        self.cross -= K @ seen


class Doubt:
    """One estimator's view of a ledger. It keeps the last `slots` steps."""

    def __init__(self, ledger: Ledger, B: Array, slots: int) -> None:
        self.ledger = ledger
        states = len(ledger.playback.law)
        self.ring = np.zeros((slots + 2, 1 + states + len(B), states))
        """For each step that follows a doubtful one: mean, spread and cross, one below another."""
        self.steps = np.full(slots + 2, -1, np.int64)
        """Whose each place in the ring is."""
        self.cuts: dict[int, float] = {}
        """By step: the chance that the link was cut just then."""
        self._B = B

    def at(self, step: int) -> Playing | None:
        if self.steps[slot := step % len(self.steps)] != step:
            return None
        rows, states = self.ring[slot], self.ring.shape[2]
        return Playing(rows[0], rows[1 : 1 + states], rows[1 + states :])

    def forget(self, step: int) -> None:
        if self.steps[slot := step % len(self.steps)] == step:
            self.steps[slot] = -1

    def allow_for_cut(self, since: int, oldest: int, chance: float) -> None:
        """The link has been cut at `since` with this chance. Steps before `oldest` can no longer change."""
        place = max(since, oldest)
        self.cuts = {step: each for step, each in self.cuts.items() if step >= min(since, oldest - 1)}
        intact = math.prod(1 - each for step, each in self.cuts.items() if since <= step < place)
        self.cuts[place] = max(1 - (1 - chance) / intact, 0.0)

    def ahead(self, step: int, A: Array, B: Array | None = None) -> tuple[Array, Array]:
        """What the input of `step` adds to the next mean, and to the next covariance."""
        now = self.at(step)
        if now is None:
            law = self.ledger.law_at(step)
            now = Playing(law, np.diag(law) - np.outer(law, law), np.zeros((len(A), len(law))))
        if chance := self.cuts.get(step):
            cut = (1 - chance) * np.eye(len(now.mean))
            cut[:, -1] += chance
            now = now.moved(cut)
        drives = (self._B if B is None else B) @ self.ledger.options(step).T
        mean = drives @ now.mean
        drives -= mean[:, None]  # it changes nothing, since z sums to 1, and spares a cancellation
        carried, fresh = A @ now.cross, drives @ now.spread
        added = (2 * carried + fresh) @ drives.T
        after = Playing(now.mean, now.spread, carried + fresh).moved(self.ledger.playback.transition)
        slot = (step + 1) % len(self.steps)
        self.steps[slot], self.ring[slot] = step + 1, np.vstack([after.mean, after.spread, after.cross])
        return mean, (added + added.T) / 2

    def forget_cross(self, step: int) -> None:
        """After the estimate at `step` has been replaced by one whose error has nothing to do with z."""
        if now := self.at(step):
            now.cross[:] = 0

    def spread(self, step: int) -> Array:
        """The covariance of B u at one step, taken on its own."""
        law, drives = self.ledger.playback.law, self._B @ self.ledger.options(step).T
        centred = drives - (drives @ law)[:, None]
        return np.asarray((centred * law) @ centred.T)
