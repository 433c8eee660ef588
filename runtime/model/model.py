"""The plant model."""

import copy
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from runtime import limits
from runtime.arrays import Array, covariance, finite, floats, matrix, vector
from runtime.errors import InputError, RunError, located
from runtime.features import Feature, check_together
from runtime.model import arguments
from runtime.model.discretise import discretise
from runtime.model.functions import Checked, Dynamics, Measurement
from runtime.model.hidden import WiderDynamics, WiderMeasurement, diagonal_join, hidden_states
from runtime.model.noises import jumps_of, outliers_of, resolution_of, wander_of

Function = Callable[..., ArrayLike]


class Model:
    """A plant with Gaussian noise, sampled every `dt` seconds.

        x[k+1] = A x[k] + v[k] B u[k] + drift + w[k]      w ~ N(0, Q)
        y[k]   = C x[k] + D u[k] + offset + e[k]          e ~ N(0, R),  E[w e'] = N
        x[0] ~ N(x0, P0)

    v[k] is 1 if the input reached the plant and 0 if it was lost. For Q, R and P0, a number means a multiple
    of I and a flat list a diagonal. With `P0="unknown"` there is no prior: the first readings decide.

    `dynamics(x, u)` may replace A, B and drift, and `measurement(x)` may replace C, D and offset. Their
    Jacobians by x are numerical unless given. The matrices then hold the model linearised at x0 and u = 0.

    With `continuous=True`, A, B, drift and Q describe dx = (A x + B u + drift) dt + dw and are sampled
    exactly; R stays per sample. The attributes always hold the discrete matrices, read-only.

    G and H may replace Q, R and N: w = G n and e = H n for unit white noise n. Cz and Dz add a target
    z = Cz x + Dz n, which is estimated along with the state.

    `angles` gives "rad" or "deg" for each output that is an angle. Its innovation goes the short way round.

    `wander`, `resolution`, `jumps` and `outliers` describe noise that is not white and Gaussian. The first
    two give the estimators further states, which `full` has after the model's own.
    """

    def __init__(
        self,
        *,
        A: ArrayLike | None = None,
        C: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        B: ArrayLike | None = None,
        N: ArrayLike | None = None,
        G: ArrayLike | None = None,
        H: ArrayLike | None = None,
        Cz: ArrayLike | None = None,
        Dz: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike = 1.0,
        dt: float | None = None,
        continuous: bool = False,
        states: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        targets: Sequence[str] | None = None,
        angles: Mapping[str, str] | None = None,
        D: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        drift: ArrayLike | None = None,
        dynamics: Function | None = None,
        measurement: Function | None = None,
        dynamics_jacobian: Function | None = None,
        measurement_jacobian: Function | None = None,
        wander: Mapping[str, Any] | None = None,
        resolution: ArrayLike | None = None,
        jumps: Mapping[str, Any] | None = None,
        outliers: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(continuous, bool | np.bool_):
            raise InputError(f"continuous: expected True or False, found {continuous!r}")
        self.dt = arguments.period(dt, continuous)
        arguments.check_choice("dynamics", dynamics, dynamics_jacobian, A=A, B=B, drift=drift)
        arguments.check_choice("measurement", measurement, measurement_jacobian, C=C, D=D, offset=offset)
        self.A = np.eye(arguments.count_of("states", states, x0)) if dynamics else arguments.square("A", A)
        n = len(self.A)
        if measurement:
            listed_R = R if isinstance(R, list | tuple | np.ndarray) else None
            self.C = np.ones((arguments.count_of("outputs", outputs, listed_R), n))
        else:
            self.C = matrix("C", C, None, n)
        columns = 0  # of B, if that is not given
        if dynamics:
            columns = len(inputs or ())
        elif D is not None:
            width = matrix("D", D, len(self.C), None).shape[1]
            columns = width if np.any(D) else 0
        self.B = np.zeros((n, columns)) if B is None else matrix("B", B, n, None)
        self.Cz = np.zeros((0, n)) if Cz is None else matrix("Cz", Cz, None, n)
        m, q = len(self.C), len(self.Cz)

        self.states = arguments.names_of("states", states, n, "x", "row of A")
        self.outputs = arguments.names_of("outputs", outputs, m, "y", "row of C")
        self.inputs = arguments.names_of("inputs", inputs, self.B.shape[1], "u", "column of B")
        self.targets = arguments.names_of("targets", targets, q, "z", "row of Cz")

        with located("angles"):
            self.turns = arguments.turns_of(angles or {}, self.outputs)
            """A full turn of each output that is an angle, and 0 for the others."""

        self.x0 = np.zeros(n) if x0 is None else finite("x0", vector("x0", x0, n))
        self.no_prior = isinstance(P0, str) and P0 == "unknown"
        """If so, P0 serves only to start a simulated plant."""
        self.P0 = covariance("P0", 1.0 if self.no_prior else P0, n)
        self.D = (
            matrix("D", D, m, len(self.inputs))
            if D is not None and floats("D", D).any()
            else np.zeros((m, len(self.inputs)))
        )
        self.offset, self.drift = (
            arguments.constant("offset", offset, m),
            arguments.constant("drift", drift, n),
        )

        self.wander, self.resolution = wander_of(wander, m), resolution_of(resolution, m)
        self.jumps, self.outliers = jumps_of(jumps, n, self.dt), outliers_of(outliers, m)
        self.shown = n
        """How many of the states are the user's."""

        if Dz is not None and (Cz is None or G is None):
            raise InputError("Dz: needs Cz, G and H as well")
        if G is None and H is None:
            noise = arguments.noise_from_covariances(Q, R, N, n, m, q)
        elif Q is None and R is None and N is None:
            noise = arguments.noise_from_gains(G, H, Dz, n, m, q)
        else:
            raise InputError("give the noise as Q, R and N, or as G and H, not both")

        # Taken from the numbers as given: computed ones differ in the last digit between processors.
        given = (A, B, C, Q, R, N, G, H, Cz, Dz, self.x0, self.P0, self.dt, float(continuous))
        self.fingerprint = zlib.crc32(
            b"|".join(b"" if value is None else np.asarray(value, ">f8").tobytes() for value in given)
        )

        if angles:
            self.fingerprint = zlib.crc32(self.turns.astype(">f8").tobytes(), self.fingerprint)

        functions = [each for each in (dynamics, measurement) if each]
        if functions or self.no_prior or self.D.any() or self.offset.any() or self.drift.any():
            more = np.hstack([self.no_prior, self.D.ravel(), self.offset, self.drift]).astype(">f8").tobytes()
            named = "|".join(getattr(each, "__name__", "") for each in functions).encode()
            self.fingerprint = zlib.crc32(more + named, self.fingerprint)
        rounded = [self.resolution] if self.resolution.any() else None
        further: list[Any] = [self.wander, self.jumps, self.outliers, rounded]
        for place, values in enumerate(further):
            if values:
                listed = np.hstack([place, *map(np.ravel, values)]).astype(">f4")  # whatever exp rounds to
                self.fingerprint = zlib.crc32(listed.tobytes(), self.fingerprint)
        uses = {
            Feature.CORRELATED_NOISE: noise[:n, n : n + m].any(),
            Feature.ANGLES: angles,
            Feature.DYNAMICS: dynamics,
            Feature.MEASUREMENT: measurement,
            Feature.NO_PRIOR: self.no_prior,
            Feature.FEEDTHROUGH: self.D.any(),
            Feature.DRIFT: self.drift.any(),
            Feature.WANDER: self.wander,
            Feature.RESOLUTION: self.resolution.any(),
            Feature.JUMPS: self.jumps,
            Feature.OUTLIERS: self.outliers,
        }
        self.features = frozenset(feature for feature, used in uses.items() if used)
        # A target's noise that goes with the others' is no trouble to an estimator, but clashes as N does.
        if noise[n : n + m, n + m :].any() or (noise[:n, n + m :].any() and (functions or self.no_prior)):
            check_together(self.features | {Feature.CORRELATED_NOISE})
        check_together(self.features)

        self.dynamics: Dynamics | None = None
        self.measurement: Measurement | None = None
        spread = np.sqrt(
            np.maximum(self.P0.diagonal(), noise.diagonal()[:n] * (self.dt if continuous else 1))
        )
        usual = np.where(spread > 0, spread, np.where(self.x0 != 0, np.abs(self.x0), 1))
        if dynamics:
            slope = dynamics_jacobian and Checked("dynamics_jacobian", dynamics_jacobian, (n, n))
            self.dynamics = Dynamics(
                Checked("dynamics", dynamics, (n,)),
                slope,
                noise[:n, :n].copy(),
                self.dt if continuous else None,
                usual,
            )
        if measurement:
            slope = measurement_jacobian and Checked("measurement_jacobian", measurement_jacobian, (m, n))
            self.measurement = Measurement(
                Checked("measurement", measurement, (m,)), slope, self.turns, usual
            )
        self._linearise(noise)

        if continuous and not dynamics:
            if noise[:n, n:].any():
                raise InputError("correlated noise (N, or G H' other than 0) needs a discrete model")
            if self.drift.any():
                self.drift = discretise(self.A, self.drift[:, None], noise[:n, :n], self.dt)[1].ravel()
            if self.jumps:  # it happens at any moment of the step
                moved = discretise(self.A, self.B, self.jumps.covariance, self.dt)[2] / self.dt
                self.jumps = self.jumps._replace(covariance=moved)
            self.A, self.B, noise[:n, :n] = discretise(self.A, self.B, noise[:n, :n], self.dt)
            finite(f"A sampled every {self.dt:g} s", self.A)

        self._set_noise(noise)
        self._own: Model | None = None
        self._full = _widened(self)
        if not measurement and arguments.repeats_an_output(self.full.C, self.full.R):
            raise InputError(
                "C P C' + R is singular whatever P is, because an output only repeats the others, noise and "
                "all; remove it, or give it noise of its own in R"
            )

    @property
    def full(self) -> "Model":
        """The model that estimators work with: with the hidden states, and with R as rounding makes it."""
        return self._full or self

    @property
    def own(self) -> "Model":
        """The model as its user gave it."""
        return self._own or self

    def visible(self, P: Array) -> Array:
        """The part of a covariance of the full state that is of the user's states."""
        return P[..., : self.shown, : self.shown]

    @property
    def is_linear(self) -> bool:
        return not (self.dynamics or self.measurement)

    @property
    def shifts_readings(self) -> bool:
        """Whether D u and the offset must be taken off a reading before it is compared with C x."""
        return not self.measurement and bool(self.D.any() or self.offset.any())

    def _linearise(self, noise: Array) -> None:
        x, rest = self.x0, np.zeros(len(self.inputs))
        try:
            if self.dynamics:
                self.dynamics.size_inputs(x, len(rest))
                after, self.A, noise[: len(x), : len(x)] = self.dynamics.tangent(x, self.P0, rest)
                self.B, self.drift = self.dynamics.input_gain(x, rest), after - self.A @ x
            if self.measurement:
                expected, self.C, _ = self.measurement.tangent(x, self.P0)
                self.offset = expected - self.C @ x
        except RunError as error:
            raise InputError(f"{error}, which is x0 or next to it") from None

    def _set_noise(self, noise: Array) -> None:
        m, n = self.C.shape
        self.noise = noise
        """The joint covariance of w, e and Dz n."""
        self.Q = noise[:n, :n].copy()
        self.R = noise[n : n + m, n : n + m].copy()
        self.N = noise[:n, n : n + m].copy()
        for attribute in vars(self).values():
            if isinstance(attribute, np.ndarray):
                attribute.flags.writeable = False

    @classmethod
    def from_system(cls, system: Any, *, dt: float | None = None, **rest: Any) -> Self:
        """Take A, B, C, D and the period from a python-control or SciPy state-space object.

        A continuous system needs `dt`. The other keywords, such as Q and R, are those of `Model`.
        """
        if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
            raise InputError(f"expected a state-space system, found {type(system).__name__}")
        if system.dt and system.dt is not True:  # True means discrete, with no period stated
            if dt is not None and dt != system.dt:
                raise InputError(f"dt: the system is sampled every {system.dt:g} s, found {dt!r}")
            dt = system.dt
        B = system.B if np.size(system.B) else None
        return cls(A=system.A, B=B, C=system.C, D=system.D, dt=dt, continuous=not system.dt, **rest)

    def __repr__(self) -> str:
        return f"<Model dt={self.dt:g} states={self.states} outputs={self.outputs} inputs={self.inputs}>"


def _widened(model: Model) -> Model | None:
    if not (model.wander or model.resolution.any()):
        return None
    hidden, (m, n) = hidden_states(model), model.C.shape
    full, more = copy.copy(model), len(hidden.names)
    if n + more > limits.DIMENSION:
        raise InputError(
            f"wander and resolution add {more} states to the model's {n}, and the limit is {limits.DIMENSION}"
        )
    full._own, full._full, full.states = model, None, model.states + hidden.names
    full.A, full.P0 = diagonal_join(model.A, hidden.poles), diagonal_join(model.P0, hidden.variances)
    full.B, full.Cz = np.pad(model.B, ((0, more), (0, 0))), np.pad(model.Cz, ((0, 0), (0, more)))
    full.x0, full.drift = np.pad(model.x0, (0, more)), np.pad(model.drift, (0, more))
    full.C = np.hstack([model.C, hidden.loading])
    if model.jumps:
        full.jumps = model.jumps._replace(covariance=np.pad(model.jumps.covariance, (0, more)))
    full.dynamics = model.dynamics and WiderDynamics(model.dynamics, hidden)
    full.measurement = model.measurement and WiderMeasurement(model.measurement, hidden)
    noise = np.insert(np.insert(model.noise, gap := np.full(more, n), 0, axis=0), gap, 0, axis=1)
    places = np.arange(n, n + more + m)
    noise[places, places] += np.concatenate([hidden.variances * (1 - hidden.poles**2), hidden.white])
    full._set_noise(noise)
    return full


def with_sensor(model: Model, C: Array, noise: Array) -> Model:
    """The same plant, with another C and another joint covariance of the noises."""
    changed = copy.copy(model)
    changed.C = C
    changed._set_noise(noise)
    if not changed.N.any():
        changed.features -= {Feature.CORRELATED_NOISE}
    return changed


def seen_through(model: Model, outputs: Collection[str]) -> Model:
    """The model in which the other outputs tell nothing. They keep their places, so shapes stay the same."""
    unseen = [row for row, name in enumerate(model.outputs) if name not in outputs]
    C, noise, rows = model.C.copy(), model.noise.copy(), len(model.A) + np.array(unseen, dtype=int)
    C[unseen] = noise[rows] = noise[:, rows] = 0
    noise[rows, rows] = np.where(model.R.diagonal() > 0, model.R.diagonal(), 1)[unseen]
    seen = with_sensor(model, C, noise)
    if model.full is not model:
        seen._full = seen_through(model.full, outputs)
        seen._full._own = seen
    return seen


def with_prior(model: Model, x0: Array, P0: Array) -> Model:
    """The same, but with this prior of the full state."""
    own, full = copy.copy(model), copy.copy(model.full)
    for each in (own, full):
        n = len(each.A)
        each.x0, each.P0, each.no_prior = x0[:n].copy(), P0[:n, :n].copy(), False
    if model.full is not model:
        own._full, full._own = full, own
    return own


def state_turns(model: Model) -> Array:
    """A full turn of each state that an angle output shows on its own, and 0 for the others."""
    turns = np.zeros(len(model.states))
    for row, turn in zip(model.C, model.turns, strict=True):
        if turn and np.count_nonzero(row) == 1 and (not model.measurement or np.isclose(abs(row.sum()), 1)):
            turns[row != 0] = turn / abs(row.sum())
    return turns
