"""The inputs that an actuator may be playing, as the controller's side knows them."""

import numpy as np

from runtime.arrays import Array
from runtime.theory.playback import Playback


class Ledger:
    """Steps here are those in which an input acts on the plant. It reaches `reach` of them back.

    A plan that has run out gives its last input if the actuator `holds`, and otherwise `rest`.
    """

    def __init__(self, playback: Playback, rest: Array, holds: bool, reach: int) -> None:
        self.playback = playback
        self.rest, self._holds = rest, holds
        self._span = max(int(playback.ages[-1]) + 1, playback.horizon + 1)
        self._slots = reach + 2 * self._span + 2
        self._states = np.arange(len(playback.ages))
        self._plans = np.tile(rest, (self._slots, self._span, 1))  # each carried on past its end
        self.ring = np.tile(rest, (self._slots, len(playback.law), 1))
        """Each step's options."""
        places = np.arange(self.ring.size).reshape(self.ring.shape)
        # By a plan's slot: where in the ring its inputs go, for the state that would play each.
        self._places = places[(np.arange(self._slots)[:, None] + playback.ages) % self._slots, self._states]
        self.next = 0
        """The first step for which no plan has been made."""
        self._told: dict[int, tuple[Array, int]] = {}  # by step: the input, and the actuator's state
        self._stuck_with: tuple[int, Array] | None = None  # these two are a plan's first step, and the plan
        self._cut_with: tuple[int, Array] | None = None

    def add(self, step: int, plan: Array) -> None:
        """The plan made for `step` and those after it. For a step that got none, the one before plays on."""
        if self.next < step:
            for missed in range(max(self.next, step - self._slots), step):
                self._enter(missed, self.carried_on(missed))
        self._enter(step, plan)

    def carried_on(self, step: int) -> Array:
        """What is left at `step` of the newest plan, and what follows its end."""
        newest = self.next - 1
        ages = np.minimum(np.arange(self.playback.horizon) + step - newest, self._span - 1)
        return np.asarray(self._plans[newest % self._slots, ages])

    def options(self, step: int) -> Array:
        """The input of `step` in each state of the playback."""
        return np.asarray(self.ring[step % self._slots])

    def expected(self, step: int) -> Array:
        """For a step that has its plan."""
        told = self._told.get(step)
        return told[0] if told else self.playback.law.dot(self.ring[step % self._slots])

    def from_older_plans(self, first: int, weights: Array) -> Array:
        """For `first` and the steps after it, the sum of their options with a row of `weights` each."""
        slot = first % self._slots
        options = self.ring[slot : slot + len(weights)]
        if len(options) < len(weights):
            options = np.concatenate([options, self.ring[: len(weights) - len(options)]])
        sums: Array = (weights[:, None] @ options)[:, 0]
        return sums

    def law_at(self, step: int) -> Array:
        """Of the playback's state, given only the word of the step before."""
        told = self._told.get(step - 1)
        return self.playback.transition[told[1]] if told else self.playback.law

    def tell(self, step: int, u: Array, age: int | None) -> None:
        """The actuator's newest word: its input at `step`, and the age of the plan that it came from."""
        state = self.playback.state_of(age)
        self._told[step] = u, state
        self._cut_with = self._stuck_with = None
        if state == len(self._states) - 1:
            known = age is not None and age < self._span and step - age < self.next
            plan = self._plans[(step - age) % self._slots].copy() if age is not None and known else None
            self._stuck_with = (
                (step, (u if self._holds else self.rest)[None]) if plan is None else (step - (age or 0), plan)
            )
            for later in range(step + 1, self.next):
                self._fill_in(later)

    def lose_touch(self, step: int) -> None:
        """If the link was cut when the actuator fell silent, it has had no plan of `step` or later."""
        self._cut_with = self._stuck_with or (step - 1, self._plans[(step - 1) % self._slots].copy())
        for later in range(max(step, self.next - self._slots + self._span), self.next):
            self._fill_in(later)

    def _enter(self, step: int, plan: Array) -> None:
        whole, ages = self._plans[step % self._slots], self.playback.ages
        whole[: len(plan)] = plan
        if self._holds:
            whole[len(plan) :] = plan[-1]
        self.ring.put(self._places[step % self._slots], whole.take(ages, 0))
        if self._stuck_with or self._cut_with:
            self._fill_in(step)
        self._told.pop(step - self._slots, None)
        self.next = step + 1

    def _fill_in(self, step: int) -> None:
        for state, playing in ((-2, self._stuck_with), (-1, self._cut_with)):
            if playing:
                first, plan = playing
                self.ring[step % self._slots, state] = plan[min(max(step - first, 0), len(plan) - 1)]
