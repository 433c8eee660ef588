"""The calls that every estimator answers."""

from collections import Counter
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from runtime import limits
from runtime.arrays import Array, finite, floats, inverse, probability, symmetric, vector, whole
from runtime.errors import InputError
from runtime.estimation import kernels, starting
from runtime.estimation.doubting import Doubting, LedgerDoubting
from runtime.estimation.estimate import Estimate
from runtime.estimation.kernels.delay_buffer import USED as USED
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.ledger import Ledger
from runtime.estimation.released import ReleasedNames
from runtime.estimation.series import variances_of
from runtime.features import Feature, check_taken, check_together
from runtime.model.model import Model
from runtime.wire.messages import Data, Sample, Samples


class Estimator(ReleasedNames):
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
    handles: ClassVar[frozenset[Feature]]
    runs_in_blocks = False
    _sees_readings = True  # if not, it needs no states for their errors
    _takes_plain_samples = True  # whether a lone sample may go to the buffer without `_take` or `_store`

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
        self.model = model.own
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
        filtered = model.full if self._sees_readings else model.own
        self._buffer = kernels.Buffer(filtered, self.max_delay, self.window, self.stale_after, chance)
        self._has_target, self._hides = bool(model.targets), len(filtered.A) > model.shown
        self._shifts = model.shifts_readings
        if self._shifts:
            self._takes_plain_samples = False

    @classmethod
    def check_model(cls, model: Model) -> None:
        check_taken(cls.kind, cls.handles, model.features)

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
        if std is not None:
            check_taken(self.kind, self.handles, {Feature.STD})
            check_together(self.model.features | {Feature.STD})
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
        if self._buffer.offer_input(step, u):
            return USED
        if not self.model.inputs:
            raise InputError("u: the model has no inputs; give it B")
        u = finite("u", vector("u", u, len(self.model.inputs)))
        return self._buffer.command(whole("step", step, 0), u)

    def acknowledge(self, step: int, applied: bool) -> str:
        """Record v[step]: whether that step's input reached the plant."""
        if applied not in (0, 1):
            raise InputError(f"applied: expected True or False, found {applied!r}")
        return self._buffer.acknowledge(whole("step", step, 0), applied)

    def estimate(self, step: int) -> Estimate:
        """The estimate of `step` from all that has been received. Steps may repeat or jump, not go back."""
        estimate = self._buffer.estimate(step)
        if estimate is None:
            return self.estimate(whole("step", step, *self._buffer.estimable()))
        if self._has_target:
            estimate.z, estimate.Pz = self._target(step, estimate.x, estimate.P)
        if self._hides:
            x, P = estimate._full = estimate.x, estimate.P
            estimate.x, estimate.P = x[: self.model.shown].copy(), self.model.visible(P).copy()
        return estimate

    def start_at(self, step: int) -> None:
        """Join a run that is under way: carry the prior from step 0 to `step`. Call this first or never."""
        if self._buffer.open or self.used:
            raise InputError("start_at: the estimator has already started")
        starting.join(self._buffer, whole("step", step, 0))

    @property
    def nis(self) -> float | None:
        """The mean normalised innovation squared per component: near 1 if the model fits the readings."""
        squared, freedom = self._buffer.totals()[:2]
        return float(squared / freedom) if freedom else None

    @property
    def infinite_values(self) -> int:
        """Components dropped from readings for being infinite."""
        return self._buffer.infinite_values

    @property
    def buffer(self) -> DelayBuffer:
        """For the nodes, the fleet and the smoother. A user's program has no need of it."""
        return self._buffer

    def doubting(self, ledger: Ledger) -> Doubting:
        """For the control loop, which calls it once."""
        return LedgerDoubting(self._buffer, ledger)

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
        if std is None:
            return self._buffer.store(step, index, y)
        if Feature.STD not in self.handles:
            return "wrong_kind"
        return self._buffer.store(step, index, y, variances_of(std))

    def _unshifted(self, sample: Sample) -> Sample:
        u = self._buffer.input_at(sample.step)
        return sample._replace(y=sample.y - self.model.offset - self.model.D @ u)

    def _target(self, step: int, x: Array, P: Array) -> tuple[Array, Array]:
        """z = Cz x + Dz n. This step's reading shows the part of Dz n that goes with its own noise."""
        model, n = self._buffer.model, len(x)
        y = self._buffer.first_reading(step)
        rows = np.flatnonzero(~np.isnan(y))
        direct = model.noise[n + len(y) :]
        cross = direct[:, n + rows]
        J = cross @ inverse(model.R[np.ix_(rows, rows)])
        through = model.Cz - J @ model.C[rows]
        Pz = through @ P @ through.T + direct[:, n + len(y) :] - J @ cross.T
        return through @ x + J @ y[rows], symmetric(Pz)
