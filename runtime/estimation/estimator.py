"""The delay buffer, and the calls that every estimator answers."""

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from runtime import limits
from runtime.arrays import Array, finite, floats, probability, symmetric, vector, whole
from runtime.errors import InputError
from runtime.estimation import kernels
from runtime.estimation.estimate import Estimate
from runtime.estimation.kernels.buffers import Evidence
from runtime.estimation.kernels.delay_buffer import USED as USED
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.kernels.doubt import DOUBTFUL, Doubt
from runtime.estimation.kernels.reference import saturate, transition
from runtime.estimation.ledger import Ledger
from runtime.estimation.series import Block, Series, variances_of
from runtime.model.discretise import repeat
from runtime.model.model import Model
from runtime.wire.messages import Data, Sample, Samples

_STEPS_ONE_BY_ONE = 2_000


class Estimator:
    """Collects readings and inputs in any order, and gives the estimate of each step.

    Time moves when `estimate` is called. Whatever is received after `estimate(k)` arrives at step k + 1, so
    a reading of step j then has a delay of k + 1 - j steps, and is used if that is at most `max_delay`.
    A packet that is in time brings all its samples in, up to `window` of them.

    It is a Kalman filter unless a subclass gives the buffer `gains` or a `refilter` of its own. The work is
    done once per estimate, however many packets came.
    """

    kind: str
    designed_arrival: Array | None = None
    """For fixed gains: the packets a step that they expect within each delay."""
    handles_correlated_noise = False
    handles_angles = False
    handles_drift = True
    """And D."""
    is_exact = False
    """Whether it takes functions in the model, no prior, and readings with their own deviations."""
    runs_in_blocks = False
    _takes_plain_samples = (
        True  # whether a lone sample may go to the buffer without passing `_take` or `_store`
    )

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
        self.check_model(model)
        self.model = model
        self.max_delay = whole("max_delay", max_delay, 0, limits.MAX_DELAY)
        self.window = whole("window", window, 1, limits.WINDOW)
        self.stale_after = (
            max(10, max_delay) if stale_after is None else whole("stale_after", stale_after, 0, 2**62)
        )
        self.used = 0
        """Packets that told the estimator something."""
        self.rejected: Counter[str] = Counter()
        """All other packets, by reason."""

        chance = probability("applied_probability", applied_probability)
        self._buffer = kernels.Buffer(model, self.max_delay, self.window, self.stale_after, chance)
        self._has_target = bool(model.targets)
        self._offset = model.offset * (not model.measurement)
        self._feeds_through = bool(model.D.any())
        self._shifts = self._feeds_through or bool(self._offset.any())
        self._takes_plain_samples &= not self._shifts

    @classmethod
    def check_model(cls, model: Model) -> None:
        if model.N.any() and not cls.handles_correlated_noise:
            raise InputError(
                f"{cls.kind} cannot handle correlated noise (N, or G H' other than 0); "
                "use kalman, buffered or stationary"
            )
        if model.turns.any() and not cls.handles_angles:
            raise InputError(f"{cls.kind} cannot handle angles; use kalman, buffered, static-gain or smart")
        for what, given in (
            ("dynamics", model.dynamics),
            ("measurement", model.measurement),
            ('P0 = "unknown"', model.no_prior),
        ):
            if given and not cls.is_exact:
                raise InputError(f"{cls.kind} cannot handle {what}; use kalman, buffered or smart")
        if (model.drift.any() or model.D.any()) and not cls.handles_drift:
            raise InputError(
                f"{cls.kind} cannot handle {'D' if model.D.any() else 'drift'}; use kalman, buffered, "
                "static-gain or smart"
            )

    def receive(self, step: int, y: ArrayLike, reading: int = 0, std: ArrayLike | None = None) -> str:
        """Take the measurement of `step`, in which NaN marks a missing component.

        Number several readings of one step with `reading`: a second one with the same number is a duplicate.
        `std` has each component's own deviation, or NaN where R holds. Returns "used", or the reason why not.
        """
        if std is None and self._takes_plain_samples and self._buffer.offer(step, reading, y):
            self.used += 1
            return USED
        values = vector("y", y, len(self.model.outputs))
        index = whole("reading", reading, 0, limits.READINGS_PER_STEP - 1)
        if std is not None and (not self.is_exact or self.model.N.any()):
            raise InputError("std: only kalman and buffered take it, and not with correlated noise")
        own = None if std is None else vector("std", std, len(values))
        return self.deliver(Samples((Sample(whole("step", step, 0), index, values, own),)))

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
        if self._takes_plain_samples and type(message) is Samples and len(message.samples) == 1:
            step, index, y, std = message.samples[0]
            if std is None and self._buffer.offer(step, index, y):
                self.used += 1
                return USED
        if self._shifts and isinstance(message, Samples):
            message = Samples(tuple(map(self._unshifted, message.samples)))
        fate = self._take(message)
        if fate == USED:
            self.used += 1
        else:
            self.rejected[fate] += 1
        return fate

    def command(self, step: int, u: ArrayLike) -> str:
        """Record the input u[step], which acts from `step` to the next. Steps without one have input 0.

        If the model has D, give it before asking for the estimate of `step`.
        """
        if not self.model.inputs:
            raise InputError("u: the model has no inputs; give it B")
        u = finite("u", vector("u", u, len(self.model.inputs)))
        buffer, step = self._buffer, whole("step", step, 0)
        fate = buffer.admit(step, buffer.reach + 1)
        if fate == USED:
            evidence, slot = buffer.evidence, step % buffer.evidence.slots
            if self._feeds_through:
                evidence.readings[slot] -= self.model.D @ (u - evidence.inputs[slot])
                buffer.changed = min(
                    buffer.changed, max(step, buffer.open - buffer.reach, buffer.beliefs.start)
                )
            evidence.inputs[slot], evidence.drive[slot] = u, self.model.B @ u
            buffer.changed = min(buffer.changed, step + 1)
        return fate

    def acknowledge(self, step: int, applied: bool) -> str:
        """Record v[step]: whether that step's input reached the plant."""
        if applied not in (0, 1):
            raise InputError(f"applied: expected True or False, found {applied!r}")
        buffer, step = self._buffer, whole("step", step, 0)
        fate = buffer.admit(step, buffer.reach + 1)
        if fate != USED:
            return fate
        slot = step % buffer.evidence.slots
        if buffer.evidence.applied[slot] == applied:
            return "duplicate"
        buffer.evidence.applied[slot] = applied
        if buffer.evidence.doubt:
            buffer.evidence.doubt.playing.pop(step + 1, None)
        buffer.changed = min(buffer.changed, step + 1)
        return USED

    def keep_ledger(self, ledger: Ledger) -> None:
        self._buffer.evidence.doubt = Doubt(ledger, self.model.B, self._buffer.beliefs.slots)

    def mark_doubtful(self, step: int) -> None:
        """The input of `step` is one of the ledger's options, unless it is known."""
        buffer = self._buffer
        if buffer.admit(step, buffer.reach + 1) == USED and not self._knows_input(step):
            buffer.evidence.applied[step % buffer.evidence.slots] = DOUBTFUL
            buffer.changed = min(buffer.changed, step + 1)

    def _knows_input(self, step: int) -> bool:
        return bool(self._buffer.evidence.applied[step % self._buffer.evidence.slots] >= 0)

    def lose_touch(self, step: int, chance: float) -> None:
        """Nothing has been heard of the inputs from `step` on, and with this chance none has arrived."""
        buffer = self._buffer
        assert buffer.evidence.doubt is not None
        oldest = max(buffer.open - buffer.reach - 1, buffer.beliefs.start)
        buffer.evidence.doubt.allow_for_cut(step, oldest, chance)
        buffer.changed = min(buffer.changed, max(step, oldest) + 1)

    def estimate(self, step: int) -> Estimate:
        """The estimate of `step` from all that has been received. Steps may repeat or jump, not go back."""
        estimate = self._buffer.estimate(step)
        if estimate is None:
            first, present = self._buffer.beliefs.start, self._buffer.open
            return self.estimate(whole("step", step, max(present - 1, first), present + limits.STEP_GAP))
        if self._has_target:
            estimate.z, estimate.Pz = self._target(step, estimate.x, estimate.P)
        return estimate

    def run(self, series: Series, *, notes: bool = False) -> Block:
        """The estimates of the next steps, with every reading in time. Only for one that `runs_in_blocks`."""
        block, n = Block.empty(len(series), len(self.model.A), notes=notes), len(self.model.A)
        self._buffer.beliefs.notes = np.zeros((2 * n + 1, n)) if notes else None
        self._buffer.run(self.prepared(series), self.model.B, block)
        return block

    def prepared(self, series: Series) -> Series:
        """As the buffer takes it: with D u and the offset taken off the readings."""
        shift = series.inputs[series.steps] @ self.model.D.T + self._offset if self._shifts else 0
        return replace(
            series,
            readings=np.ascontiguousarray(series.readings - shift),
            inputs=np.ascontiguousarray(series.inputs),
        )

    @property
    def buffer(self) -> DelayBuffer:
        return self._buffer

    def start_at(self, step: int) -> None:
        """Join a run that is under way: carry the prior from step 0 to `step`. Call this first or never."""
        buffer = self._buffer
        if buffer.open or self.used:
            raise InputError("start_at: the estimator has already started")
        carried = self._carried(self.model.x0, self.model.P0, whole("step", step, 0))
        if not self.model.no_prior:
            buffer.beliefs.x0, buffer.beliefs.P0 = carried
        self._start(int(step))

    def resume(self, step: int, x: Array, P: Array, gap: int) -> None:
        """In place of `start_at`: (x, P) was the estimate `gap` steps before `step`."""
        system, beliefs, blank = self._buffer.system, self._buffer.beliefs, Evidence(1, self.model, 1.0)
        each = min(gap, _STEPS_ONE_BY_ONE) * bool(self.model.dynamics)
        for _ in range(each):
            after, A, Q = transition(system, blank, 0, x, P)
            x, P = saturate(system, after, symmetric(A @ P @ A.T + Q), x)
        (beliefs.x0, beliefs.P0), beliefs.no_prior = self._carried(x, P, gap - each), False
        self._start(step)

    def _start(self, step: int) -> None:
        self._buffer.beliefs.start = self._buffer.open = self._buffer.changed = step
        self._buffer.relocate()

    def _carried(self, x: Array, P: Array, steps: int) -> tuple[Array, Array]:
        """Over so many steps with no input."""
        model, n = self.model, len(x)
        if model.dynamics:  # its tangent at x0 says little of where it has gone since
            return saturate(self._buffer.system, x, P + model.Q * steps, x)
        A, Q = repeat(model.A, model.Q, steps)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = A @ x
            if model.drift.any():
                affine = np.block([[model.A, model.drift[:, None]], [np.eye(1, n + 1, n)]])
                mean += np.linalg.matrix_power(affine, steps)[:n, n]
            return saturate(self._buffer.system, mean, symmetric(A @ P @ A.T + Q), x)

    @property
    def nis(self) -> float | None:
        """The mean normalised innovation squared per component: near 1 if the model fits the readings."""
        squared, freedom = self.innovations
        return float(squared / freedom) if freedom else None

    @property
    def innovations(self) -> Array:
        """The sum of the normalised innovations squared so far, and their degrees of freedom."""
        return self.totals[:2]

    @property
    def totals(self) -> Array:
        """The sums so far of all that `Beliefs.innovations` has for a step."""
        return np.asarray(self._buffer.settled_innovations + self._buffer.beliefs.innovations.sum(axis=0))

    @property
    def infinite_values(self) -> int:
        """Components dropped from readings for being infinite."""
        return self._buffer.infinite_values

    def _take(self, message: Data) -> str:
        """A packet is used if any of its samples is; otherwise it shares the fate of its newest."""
        if not isinstance(message, Samples):
            return "wrong_kind"
        if message.step < self._buffer.open - self.max_delay:
            return "too_late"
        if len(message.samples) == 1:
            return self._store(message.samples[0])
        fates = [self._store(sample) for sample in message.samples]
        return USED if USED in fates else fates[-1]

    def _store(self, sample: Sample) -> str:
        step, index, y, std = sample
        if std is not None:
            return self._buffer.store(step, index, y, variances_of(std)) if self.is_exact else "wrong_kind"
        return self._buffer.store(step, index, y)

    def _unshifted(self, sample: Sample) -> Sample:
        self._buffer.admit(sample.step, self._buffer.reach)
        u = self._buffer.evidence.inputs[sample.step % self._buffer.evidence.slots]
        return sample._replace(y=sample.y - self._offset - self.model.D @ u)

    def _target(self, step: int, x: Array, P: Array) -> tuple[Array, Array]:
        """z = Cz x + Dz n. This step's reading shows the part of Dz n that goes with its own noise."""
        model, n = self.model, len(x)
        y = self._buffer.evidence.readings[step % self._buffer.evidence.slots, 0]
        rows = np.flatnonzero(~np.isnan(y))
        direct = model.noise[n + len(y) :]
        cross = direct[:, n + rows]
        J = cross @ np.linalg.pinv(model.R[np.ix_(rows, rows)], hermitian=True)
        through = model.Cz - J @ model.C[rows]
        Pz = through @ P @ through.T + direct[:, n + len(y) :] - J @ cross.T
        return through @ x + J @ y[rows], symmetric(Pz)
