"""The steps that can still change: what is known of each, and the passes that filter them."""

from collections.abc import Callable, Iterator

import numpy as np

from runtime import limits
from runtime.arrays import Array, symmetric
from runtime.estimation.estimate import Estimate, Status
from runtime.estimation.kernels import mixture, reference, weighing
from runtime.estimation.kernels.buffers import UNUSED, Beliefs, Evidence, System
from runtime.estimation.kernels.freshness import Freshness
from runtime.estimation.kernels.mixture import Mixture
from runtime.estimation.kernels.no_prior import VAST
from runtime.estimation.kernels.odds import Odds
from runtime.estimation.series import STATUSES, Block, Series
from runtime.model.model import Model
from runtime.theory.window import at_most

USED = "used"


class DelayBuffer:
    """The rules, in numpy. The compiled kernels take over the common path of some methods.

    Steps are filtered by `refilter(first, last)` if that is set, else with `gains` if those are, and else
    by the Kalman filter.
    """

    def __init__(
        self, model: Model, max_delay: int, window: int, stale_after: int, applied_probability: float
    ) -> None:
        self.model, self.max_delay = model, max_delay
        self.reach = max_delay + window - 1
        """Steps back to the oldest sample of the latest packet."""
        self.freshness = Freshness(model, stale_after)
        slots = self.reach + 3  # the steps that can still change, the open one, and a checkpoint before them
        self.system = System(model)
        self.evidence = Evidence(slots, model, applied_probability)
        self.beliefs = Beliefs(slots, model)
        self.open = 0
        """The first step not yet estimated."""
        self.changed = 0
        """The oldest step whose checkpoint is out of date."""
        self.newest = np.full(len(model.outputs), -1, np.int64)
        """For each output, the newest estimated step that has data of it."""
        self.infinite_values = 0
        self.settled_innovations = np.zeros(self.beliefs.innovations.shape[1])
        self.refilter: Callable[[int, int], None] | None = None
        self.gains: Array | None = None
        self.feeds_through = bool(model.D.any())
        """Whether D u has been taken off the readings, so that they change with their input."""
        self.relocate()

    def relocate(self) -> None:
        """Call after any array is replaced."""

    def weigh_far_readings(self) -> None:
        """For a Kalman filter that has not started, once `system.outlying` is set."""
        model, system = self.model, self.system
        if model.jumps or model.outliers or system.outlying < np.inf:
            system.odds = Odds(model, system.outlying)
            system.Q = system.Q + system.odds.too_small
            self.beliefs.make_room_to_weigh(model, len(system.odds.subjects))
            self.relocate()

    def begin(self, step: int, prior: tuple[Array, Array] | None) -> None:
        """At `step`, in place of 0."""
        if prior is not None:
            (self.beliefs.x0, self.beliefs.P0), self.beliefs.no_prior = prior, False
        self.beliefs.start = self.open = self.changed = step
        self.relocate()

    @property
    def oldest(self) -> int:
        """The oldest step whose input can still change."""
        return max(self.open - self.reach - 1, self.beliefs.start)

    def estimable(self) -> tuple[int, int]:
        """The least and the greatest step that can be estimated next."""
        return max(self.open - 1, self.beliefs.start), self.open + limits.STEP_GAP

    def reopen(self, step: int) -> None:
        """Have the steps from this one on filtered again."""
        if step < self.changed:
            self.changed = step

    def command(self, step: int, u: Array) -> str:
        fate = self.admit(step, self.reach + 1)
        if fate == USED:
            evidence, slot = self.evidence, step % self.evidence.slots
            if self.feeds_through:
                evidence.readings[slot] -= self.model.D @ (u - evidence.inputs[slot])
                self.reopen(max(step, self.open - self.reach, self.beliefs.start))
            evidence.inputs[slot], evidence.drive[slot] = u, self.system.B @ u
            self.reopen(step + 1)
        return fate

    def acknowledge(self, step: int, applied: bool) -> str:
        fate = self.admit(step, self.reach + 1)
        if fate != USED:
            return fate
        evidence, slot = self.evidence, step % self.evidence.slots
        if evidence.applied[slot] == applied:
            return "duplicate"
        evidence.applied[slot] = applied
        if evidence.doubt:
            evidence.doubt.forget(step + 1)
        self.reopen(step + 1)
        return USED

    def replace(self, step: int, x: Array, P: Array) -> None:
        """Give a step an estimate that was made elsewhere."""
        beliefs, slot = self.beliefs, step % self.beliefs.slots
        beliefs.x[slot], beliefs.P[slot] = x, P
        if self.system.odds:
            beliefs.tallies[slot], beliefs.extra[slot] = 0, 0

    def input_at(self, step: int) -> Array:
        self.admit(step, self.reach)
        return np.asarray(self.evidence.inputs[step % self.evidence.slots])

    def first_reading(self, step: int) -> Array:
        return np.asarray(self.evidence.readings[step % self.evidence.slots, 0])

    def totals(self) -> Array:
        """The sums so far of all that `Beliefs.innovations` has for a step."""
        return np.asarray(self.settled_innovations + self.beliefs.innovations.sum(axis=0))

    def held(self) -> Iterator[tuple[int, Array, Array]]:
        """The step, the mean and the covariance of each determined estimate that it still has."""
        for step in range(self.oldest, self.open):
            if not self.beliefs.vague[slot := step % self.beliefs.slots]:
                yield step, self.beliefs.x[slot, : self.model.shown], self.model.visible(self.beliefs.P[slot])

    def unchanging(self) -> list[object]:
        """What copies of it may share, so long as they are given no inputs."""
        evidence = self.evidence
        blank = evidence.inputs, evidence.drive, evidence.applied
        return [self.model, self.system, self.freshness, self.beliefs.P0, self.gains, UNUSED, *blank]

    def offer(self, step: object, index: object, y: object) -> bool:
        """A short cut for a packet of one sample. After False nothing has happened, so use `store`."""
        return False

    def offer_input(self, step: object, u: object) -> bool:
        """Likewise a short cut for `command`."""
        return False

    def store(self, step: int, index: int, y: Array, variances: Array | None = None) -> str:
        fate = self.admit(step, self.reach)
        if fate != USED:
            return fate
        usable = np.abs(y) <= limits.MAGNITUDE
        if not usable.all():
            infinite = np.count_nonzero(np.abs(y) > limits.MAGNITUDE)
            self.infinite_values += int(infinite)
            if not usable.any():
                return "not_finite" if infinite else "empty"

        evidence = self.evidence
        if evidence.make_room(index + 1, variances is not None):
            self.relocate()
        slot = step % evidence.slots
        row = evidence.readings[slot, index]
        new = usable & np.isnan(row)
        if not new.any():
            return "duplicate"
        row[new] = y[new]
        if evidence.variances is not None:
            evidence.variances[slot, index, new] = np.nan if variances is None else variances[new]
        evidence.counts[slot] = max(evidence.counts[slot], index + 1)
        self.note_data(step)
        return USED

    def admit(self, step: int, reach: int) -> str:
        """Make sure that `step` has a slot, if it is at most `reach` steps before the open one."""
        if step < max(self.open - reach, self.beliefs.start):
            return "too_late"
        if step > self.open + limits.STEP_GAP:
            return "too_early"
        oldest = self.open - self.beliefs.slots + 1
        if step - oldest >= self.evidence.slots:
            self.evidence.lengthen(self.beliefs.slots + 2 * (step - self.open), oldest)
            self.relocate()
        return USED

    def readings_at(self, step: int) -> int:
        """How many it holds of a step that can still change."""
        is_held = max(self.open - self.reach, self.beliefs.start) <= step
        is_held &= step - self.open <= self.evidence.slots - self.beliefs.slots
        return int(self.evidence.counts[step % self.evidence.slots]) if is_held else 0

    def note_data(self, step: int) -> None:
        self.evidence.heard[step % self.evidence.slots] = True
        self.changed = min(self.changed, step)
        if step < self.open:
            self._freshen(step)

    def _freshen(self, step: int) -> None:
        """Data that is not readings, such as a sensor's own estimate, tells of every output."""
        readings = reference.readings(self.evidence, step)
        told = ~np.isnan(readings).all(axis=0) | (not len(readings))
        self.newest[told & (self.newest < step)] = step

    def estimate(self, step: int) -> Estimate | None:
        """None, and nothing done, unless `step` is an int from the last one estimated to STEP_GAP beyond."""
        least, most = self.estimable()
        if type(step) is not int or not least <= step <= most:
            return None
        if self.changed <= step < self.open:
            self._filter(self.changed, step)
            self.changed = self.open
        while self.open <= step:
            self._close_step()
        slot = step % self.beliefs.slots
        x, P = self.beliefs.x[slot].copy(), self.beliefs.P[slot].copy()
        if self.system.odds:
            P += self.beliefs.extra[slot]
        age, is_stale = self.freshness.judge(step, self.newest.tolist())
        status: Status = "waiting" if age is None else "stale" if is_stale else "ok"
        if self.beliefs.vague[slot]:
            P, status = P + VAST * self.beliefs.unknown[slot] @ self.beliefs.unknown[slot].T, "waiting"
        elif (P.diagonal() >= self.system.diverged).any():
            status = "diverged"
        return Estimate(step, x, P, status, age)

    def run(self, series: Series, block: Block) -> None:
        """Estimate the next steps, whose readings all come in time."""
        self.evidence.make_room(int(np.diff(series.starts).max(initial=1)), series.variances is not None)
        self.evidence.added = None if series.added is None else np.zeros_like(self.system.A)
        self.relocate()
        self._run(series, block)

    def _run(self, series: Series, block: Block) -> None:
        for row in range(len(series)):
            self.evidence.fill(self.open % self.evidence.slots, series, row, self.system.B)
            self._write_out(self.open, row, block)

    def _write_out(self, step: int, row: int, block: Block) -> None:
        estimate, beliefs = self.estimate(step), self.beliefs
        assert estimate is not None
        block.x[row], block.P[row], block.age[row] = (
            estimate.x,
            estimate.P,
            -1 if estimate.age is None else estimate.age,
        )
        block.status[row] = STATUSES.tolist().index(estimate.status)
        block.totals[row] = self.totals()
        if block.notes is not None:
            block.notes[row] = beliefs.notes
            if beliefs.vague[slot := step % beliefs.slots]:
                block.undetermined[row] = beliefs.P[slot].copy(), beliefs.unknown[slot]

    def smooth_back(
        self, x: Array, P: Array, notes: Array, r: Array, N: Array, step: int, known_from: int
    ) -> int:
        return reference.smooth_back(x, P, notes, r, N, step, known_from)

    def prior(self, step: int) -> tuple[Array, Array]:
        return reference.prior(self.system, self.evidence, self.beliefs, step)

    def kalman_pass(self, first: int, last: int) -> None:
        for step in range(first, last + 1):
            reference.kalman_pass(self.system, self.evidence, self.beliefs, step, step)
            if self.system.odds:
                weighing.weigh(self.system, self.evidence, self.beliefs, step)

    def keeps_below(self, step: int, M: Array) -> bool:
        """Whether A P A' + Q <= M, for the P of `step`."""
        A, P = self.system.A, self.beliefs.P[step % self.beliefs.slots]
        return at_most(symmetric(A @ P @ A.T + self.system.Q), M)

    def gain_step(self, step: int) -> bool:
        """With the one gain in `gains`. False, and nothing done, if the step has several readings."""
        assert self.gains is not None
        if is_simple := bool(self.evidence.counts[step % self.evidence.slots] < 2):
            reference.static_gain_step(self.system, self.evidence, self.beliefs, self.gains, step, step)
        return is_simple

    def mixture_step(self, step: int, before: Mixture, fail: float, recover: float, memory: int) -> Mixture:
        """From the mixture of the step before (at the first step, the prior) to this one's.

        A negative `memory` merges nothing.
        """
        if step != self.beliefs.start:
            before = mixture.predict(self.system, self.evidence, step - 1, before, fail, recover)
        beliefs, slot = self.beliefs, step % self.beliefs.slots
        after, beliefs.innovations[slot, :2] = mixture.update(
            self.system, self.evidence, step, before, memory
        )
        beliefs.x[slot], beliefs.P[slot] = after.moments()
        return after

    def _filter(self, first: int, last: int) -> None:
        if self.refilter is not None:
            self.refilter(first, last)
        elif self.gains is not None:  # every step has aged, and so changed its gain, whatever `first` is
            reference.static_gain_pass(self.system, self.evidence, self.beliefs, self.gains, last)
        else:
            self.kalman_pass(first, last)

    def _close_step(self) -> None:
        step = self.open
        innovations = self.beliefs.innovations[step % self.beliefs.slots]
        self.settled_innovations += innovations
        innovations[:] = 0
        self._filter(self.changed, step)
        if self.evidence.heard[step % self.evidence.slots]:
            self._freshen(step)
        self.open = self.changed = step + 1
        self.evidence.clear((self.open - self.beliefs.slots) % self.evidence.slots)
