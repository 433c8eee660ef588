"""The delay buffer, and the calls that every estimator answers."""

from abc import ABC, abstractmethod
from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from runtime import kernels, limits
from runtime.arrays import Array, finite, floats, probability, symmetric, vector, whole
from runtime.errors import InputError
from runtime.estimation.estimate import Estimate, Status
from runtime.kernels.buffers import Beliefs, Evidence, System
from runtime.model.discretise import repeat
from runtime.model.model import Model
from runtime.wire.messages import Data, Sample, Samples

USED = "used"


class Estimator(ABC):
    """Collects readings and inputs in any order, and gives the estimate of each step.

    Time moves when `estimate` is called. Whatever is received after `estimate(k)` arrives at step k + 1, so
    a reading of step j then has a delay of k + 1 - j steps, and is used if that is at most `max_delay`.
    A packet that is in time brings all its samples in, up to `window` of them.

    A subclass supplies `_filter`. The work is done once per estimate, however many packets came.
    """

    kind: str
    handles_correlated_noise = False

    def __init__(
        self,
        model: Model,
        max_delay: int,
        window: int = 1,
        *,
        stale_after: int | None = None,
        applied_probability: float = 1.0,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"model: expected a farstate.Model, found {type(model).__name__}; "
                "Model.from_system converts a state-space system"
            )
        self.check_noise(model)
        self.model = model
        self.max_delay = whole("max_delay", max_delay, 0, limits.MAX_DELAY)
        self.window = whole("window", window, 1, limits.WINDOW)
        self.stale_after = max(10, max_delay) if stale_after is None else whole("stale_after", stale_after, 0)
        self.used = 0
        """Packets that told the estimator something."""
        self.rejected: Counter[str] = Counter()
        """All other packets, by reason."""
        self.infinite_values = 0
        """Components dropped from readings for being infinite."""

        self._reach = self.max_delay + self.window - 1  # to the oldest sample of the latest packet
        # The steps that can still change, the open one, and a checkpoint before them all.
        slots = self._reach + 3
        self._system = System(model)
        self._evidence = Evidence(slots, model, probability("applied_probability", applied_probability))
        self._beliefs = Beliefs(slots, model)
        self._open = 0  # the first step not yet estimated
        self._changed = 0  # the oldest step whose checkpoint is out of date
        self._latest: int | None = None  # the newest estimated step that has data
        self._settled_innovations = np.zeros(2)

    @classmethod
    def check_noise(cls, model: Model) -> None:
        if model.N.any() and not cls.handles_correlated_noise:
            raise InputError(
                f"{cls.kind} cannot handle correlated noise (N, or G H' other than 0); "
                "use kalman, buffered or stationary"
            )

    def receive(self, step: int, y: ArrayLike, *, reading: int = 0) -> str:
        """Take the measurement of `step`, in which NaN marks a missing component.

        Number several readings of one step with `reading`: a second one with the same number is a duplicate.
        Returns "used", or the reason why not.
        """
        values = vector("y", y, len(self.model.outputs))
        index = whole("reading", reading, 0, limits.READINGS_PER_STEP - 1)
        return self.deliver(Samples((Sample(whole("step", step, 0), index, values),)))

    def receive_window(self, step: int, window: ArrayLike) -> str:
        """Take one packet of consecutive measurements, a row each, the last of which is of `step`."""
        rows, m = floats("window", window), len(self.model.outputs)
        if rows.ndim == 1 and m == 1:
            rows = rows[:, None]
        if rows.ndim != 2 or rows.shape[1] != m or not len(rows):
            raise InputError(f"window: expected shape (any, {m}), found {rows.shape}")
        first = whole("step", step, len(rows) - 1) - len(rows) + 1
        return self.deliver(Samples(tuple(Sample(first + i, 0, row) for i, row in enumerate(rows))))

    def deliver(self, message: Data) -> str:
        """Take the contents of one packet, and count its fate."""
        fate = self._take(message)
        if fate == USED:
            self.used += 1
        else:
            self.rejected[fate] += 1
        return fate

    def command(self, step: int, u: ArrayLike) -> str:
        """Record the input u[step], which acts from `step` to the next. Steps without one have input 0."""
        if not self.model.inputs:
            raise InputError("u: the model has no inputs; give it B")
        drive = self.model.B @ finite("u", vector("u", u, len(self.model.inputs)))
        fate = self._admit(whole("step", step, 0), self._reach + 1)
        if fate == USED:
            self._evidence.drive[step % self._evidence.slots] = drive
            self._changed = min(self._changed, step + 1)
        return fate

    def acknowledge(self, step: int, applied: bool) -> str:
        """Record v[step]: whether that step's input reached the plant."""
        if applied not in (0, 1):
            raise InputError(f"applied: expected True or False, found {applied!r}")
        fate = self._admit(whole("step", step, 0), self._reach + 1)
        if fate != USED:
            return fate
        slot = step % self._evidence.slots
        if self._evidence.applied[slot] == applied:
            return "duplicate"
        self._evidence.applied[slot] = applied
        self._changed = min(self._changed, step + 1)
        return USED

    def estimate(self, step: int) -> Estimate:
        """The estimate of `step` from all that has been received. Steps may repeat or jump, not go back."""
        step = whole("step", step, max(self._open - 1, self._beliefs.start), self._open + limits.STEP_GAP)
        if self._changed <= step < self._open:
            self._filter(self._changed, step)
            self._changed = self._open
        while self._open <= step:
            self._close_step()

        slot = step % self._beliefs.slots
        x, P = self._beliefs.x[slot].copy(), self._beliefs.P[slot].copy()
        age = None if self._latest is None else step - self._latest
        target = self._target(step, x, P) if self.model.targets else (None, None)
        return Estimate(step, x, P, self._status(P, age), age, *target)

    def start_at(self, step: int) -> None:
        """Join a run that is under way: carry the prior from step 0 to `step`. Call this first or never."""
        if self._open or self.used:
            raise InputError("start_at: the estimator has already started")
        A, Q = repeat(self.model.A, self.model.Q, whole("step", step, 0))
        x0, P0 = self.model.x0, self.model.P0
        with np.errstate(over="ignore", invalid="ignore"):
            carried = kernels.saturate(self._system, A @ x0, symmetric(A @ P0 @ A.T + Q), x0)
        self._beliefs.x0, self._beliefs.P0 = carried
        self._beliefs.start = self._open = self._changed = step

    @property
    def nis(self) -> float | None:
        """The mean normalised innovation squared per component: near 1 if the model fits the readings."""
        squared, freedom = self._settled_innovations + self._beliefs.innovations.sum(axis=0)
        return float(squared / freedom) if freedom else None

    @abstractmethod
    def _filter(self, first: int, last: int) -> None:
        """Bring the checkpoints up to date. Nothing before step `first` has changed."""

    def _take(self, message: Data) -> str:
        """A packet is used if any of its samples is; otherwise it shares the fate of its newest."""
        if not isinstance(message, Samples):
            return "wrong_kind"
        if message.step < self._open - self.max_delay:
            return "too_late"
        fates = [self._store(sample) for sample in message.samples]
        return USED if USED in fates else fates[-1]

    def _store(self, sample: Sample) -> str:
        step, index, y = sample
        fate = self._admit(step, self._reach)
        if fate != USED:
            return fate
        usable = np.abs(y) <= limits.MAGNITUDE
        if not usable.all():
            infinite = np.count_nonzero(np.abs(y) > limits.MAGNITUDE)
            self.infinite_values += int(infinite)
            if not usable.any():
                return "not_finite" if infinite else "empty"

        evidence = self._evidence
        if index >= evidence.readings.shape[1]:
            evidence.deepen(min(2 * index, limits.READINGS_PER_STEP))
        slot = step % evidence.slots
        row = evidence.readings[slot, index]
        new = usable & np.isnan(row)
        if not new.any():
            return "duplicate"
        row[new] = y[new]
        evidence.counts[slot] = max(evidence.counts[slot], index + 1)
        self._note_data(step)
        return USED

    def _admit(self, step: int, reach: int) -> str:
        """Make sure that `step` has a slot, if it is at most `reach` steps before the open one."""
        if step < max(self._open - reach, self._beliefs.start):
            return "too_late"
        if step > self._open + limits.STEP_GAP:
            return "too_early"
        oldest = self._open - self._beliefs.slots + 1
        if step - oldest >= self._evidence.slots:
            self._evidence.lengthen(2 * (step - oldest), oldest)
        return USED

    def _note_data(self, step: int) -> None:
        self._changed = min(self._changed, step)
        if step < self._open and (self._latest is None or step > self._latest):
            self._latest = step

    def _has_data(self, step: int) -> bool:
        return bool(self._evidence.counts[step % self._evidence.slots])

    def _close_step(self) -> None:
        step = self._open
        innovations = self._beliefs.innovations[step % self._beliefs.slots]
        self._settled_innovations += innovations
        innovations[:] = 0
        self._filter(self._changed, step)
        if self._has_data(step):
            self._latest = step
        self._open = self._changed = step + 1
        self._evidence.clear((self._open - self._beliefs.slots) % self._evidence.slots)

    def _status(self, P: Array, age: int | None) -> Status:
        if P.max() >= self._system.ceiling:
            return "diverged"
        if age is None:
            return "waiting"
        return "stale" if age > self.stale_after else "ok"

    def _target(self, step: int, x: Array, P: Array) -> tuple[Array, Array]:
        """z = Cz x + Dz n. This step's reading shows the part of Dz n that goes with its own noise."""
        model, n = self.model, len(x)
        y = self._evidence.readings[step % self._evidence.slots, 0]
        rows = np.flatnonzero(~np.isnan(y))
        direct = model.noise[n + len(y) :]
        cross = direct[:, n + rows]
        J = cross @ np.linalg.pinv(model.R[np.ix_(rows, rows)], hermitian=True)
        through = model.Cz - J @ model.C[rows]
        Pz = through @ P @ through.T + direct[:, n + len(y) :] - J @ cross.T
        return through @ x + J @ y[rows], symmetric(Pz)
