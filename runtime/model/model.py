"""The plant model."""

import copy
import numbers
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from runtime import limits
from runtime.arrays import Array, covariance, finite, floats, matrix, vector
from runtime.errors import InputError, located, suggest
from runtime.model.discretise import discretise
from runtime.model.names import name_each


class Model:
    """A linear plant with Gaussian noise, sampled every `dt` seconds.

        x[k+1] = A x[k] + v[k] B u[k] + w[k]      w ~ N(0, Q)
        y[k]   = C x[k] + e[k]                    e ~ N(0, R),  E[w e'] = N
        x[0] ~ N(x0, P0)

    v[k] is 1 if the input reached the plant and 0 if it was lost. For Q, R and P0, a number means a multiple
    of I and a flat list a diagonal.

    With `continuous=True`, A, B and Q describe dx = (A x + B u) dt + dw and are sampled exactly; R stays
    per sample. The attributes always hold the discrete matrices, read-only.

    G and H may replace Q, R and N: w = G n and e = H n for unit white noise n. Cz and Dz add a target
    z = Cz x + Dz n, which is estimated along with the state.

    `angles` gives "rad" or "deg" for each output that is an angle. Its innovation goes the short way round.
    """

    def __init__(
        self,
        *,
        A: ArrayLike,
        C: ArrayLike,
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
    ) -> None:
        if not isinstance(continuous, bool | np.bool_):
            raise InputError(f"continuous: expected True or False, found {continuous!r}")
        self.dt = _period(dt, continuous)
        self.A = _square("A", A)
        n = len(self.A)
        self.C = matrix("C", C, None, n)
        self.B = np.zeros((n, 0)) if B is None else matrix("B", B, n, None)
        self.Cz = np.zeros((0, n)) if Cz is None else matrix("Cz", Cz, None, n)
        m, q = len(self.C), len(self.Cz)

        self.states = _names("states", states, n, "x", "row of A")
        self.outputs = _names("outputs", outputs, m, "y", "row of C")
        self.inputs = _names("inputs", inputs, self.B.shape[1], "u", "column of B")
        self.targets = _names("targets", targets, q, "z", "row of Cz")

        with located("angles"):
            self.turns = _turns(angles or {}, self.outputs)
            """A full turn of each output that is an angle, and 0 for the others."""

        self.x0 = np.zeros(n) if x0 is None else finite("x0", vector("x0", x0, n))
        self.P0 = covariance("P0", P0, n)

        if Dz is not None and (Cz is None or G is None):
            raise InputError("Dz: needs Cz, G and H as well")
        if G is None and H is None:
            noise = _noise_from_covariances(Q, R, N, n, m, q)
        elif Q is None and R is None and N is None:
            noise = _noise_from_gains(G, H, Dz, n, m, q)
        else:
            raise InputError("give the noise as Q, R and N, or as G and H, not both")

        # Taken from the numbers as given: computed ones differ in the last digit between processors.
        given = (A, B, C, Q, R, N, G, H, Cz, Dz, self.x0, self.P0, self.dt, float(continuous))
        self.fingerprint = zlib.crc32(
            b"|".join(b"" if value is None else np.asarray(value, ">f8").tobytes() for value in given)
        )

        if angles:
            self.fingerprint = zlib.crc32(self.turns.astype(">f8").tobytes(), self.fingerprint)
            if noise[n : n + m, :n].any() or noise[n : n + m, n + m :].any():
                raise InputError("angles cannot be combined with correlated noise")

        if continuous:
            if noise[:n, n:].any():
                raise InputError("correlated noise (N, or G H' other than 0) needs a discrete model")
            self.A, self.B, noise[:n, :n] = discretise(self.A, self.B, noise[:n, :n], self.dt)
            finite(f"A sampled every {self.dt:g} s", self.A)

        self._set_noise(noise)
        if _repeats_an_output(self.C, self.R):
            raise InputError(
                "C P C' + R is singular whatever P is, because an output only repeats the others, noise and "
                "all; remove it, or give it noise of its own in R"
            )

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
        """Take A, B, C and the period from a python-control or SciPy state-space object.

        A continuous system needs `dt`. The other keywords, such as Q and R, are those of `Model`.
        """
        if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
            raise InputError(f"expected a state-space system, found {type(system).__name__}")
        if np.any(system.D):
            raise InputError("D: expected 0; subtract D u from the readings and leave it out of the system")
        if system.dt and system.dt is not True:  # True means discrete, with no period stated
            if dt is not None and dt != system.dt:
                raise InputError(f"dt: the system is sampled every {system.dt:g} s, found {dt!r}")
            dt = system.dt
        B = system.B if np.size(system.B) else None
        return cls(A=system.A, B=B, C=system.C, dt=dt, continuous=not system.dt, **rest)

    def __repr__(self) -> str:
        return f"<Model dt={self.dt:g} states={self.states} outputs={self.outputs} inputs={self.inputs}>"


def with_sensor(model: Model, C: Array, noise: Array) -> Model:
    """The same plant, with another C and another joint covariance of the noises."""
    changed = copy.copy(model)
    changed.C = C
    changed._set_noise(noise)
    return changed


def seen_through(model: Model, outputs: Collection[str]) -> Model:
    """The model in which the other outputs tell nothing. They keep their places, so shapes stay the same."""
    unseen = [row for row, name in enumerate(model.outputs) if name not in outputs]
    C, noise, rows = model.C.copy(), model.noise.copy(), len(model.A) + np.array(unseen, dtype=int)
    C[unseen] = noise[rows] = noise[:, rows] = 0
    noise[rows, rows] = model.noise.max() or 1.0
    return with_sensor(model, C, noise)


def state_turns(model: Model) -> Array:
    """A full turn of each state that an angle output shows on its own, and 0 for the others."""
    turns = np.zeros(len(model.states))
    for row, turn in zip(model.C, model.turns, strict=True):
        if turn and np.count_nonzero(row) == 1:
            turns[row != 0] = turn / abs(row.sum())
    return turns


def _turns(angles: Mapping[str, str], outputs: Sequence[str]) -> Array:
    full = {"rad": 2 * np.pi, "deg": 360.0}
    if not isinstance(angles, Mapping):
        raise InputError(f'expected a unit for each, as in {{ {outputs[0]} = "rad" }}, found {angles!r}')
    for name, unit in angles.items():
        if name not in outputs:
            raise InputError(f"no output {name!r}; {suggest(str(name), outputs)}")
        if not isinstance(unit, str) or unit not in full:
            raise InputError(f'{name}: expected "rad" or "deg", found {unit!r}')
    return np.array([full[angles[name]] if name in angles else 0.0 for name in outputs])


def _repeats_an_output(C: Array, R: Array) -> bool:
    """Whether some combination of the outputs has neither signal nor noise. Units make no difference."""
    deviations = np.sqrt(R.diagonal())
    scale = np.where(deviations > 0, deviations, np.linalg.norm(C, axis=1))
    scale[scale == 0] = 1.0
    variances, combinations = np.linalg.eigh(R / np.outer(scale, scale))
    noiseless, C = combinations[:, variances < 1e-13].T, C / scale[:, None]
    return bool(len(noiseless)) and np.linalg.matrix_rank(noiseless @ C, 1e-10 * np.abs(C).max()) < len(
        noiseless
    )


def _period(dt: object, continuous: bool) -> float:
    if dt is None:
        if continuous:
            raise InputError("dt: a continuous model needs a sampling period")
        return 1.0
    if not isinstance(dt, numbers.Real) or not limits.SHORTEST_STEP <= float(dt) <= limits.LONGEST_DURATION:
        raise InputError(
            f"dt: expected seconds from {limits.SHORTEST_STEP:g} to {limits.LONGEST_DURATION:g}, found {dt!r}"
        )
    return float(dt)


def _square(name: str, value: ArrayLike) -> Array:
    array = matrix(name, value, None, None)
    if array.shape[0] != array.shape[1]:
        raise InputError(f"{name}: expected a square matrix, found shape {floats(name, value).shape}")
    return array


def _names(key: str, given: Sequence[str] | None, count: int, letter: str, each: str) -> tuple[str, ...]:
    with located(key):
        if count > limits.DIMENSION:
            raise InputError(f"expected at most {limits.DIMENSION}, found {count}")
        return name_each(given, count, letter, each)


def _noise_from_covariances(Q: object, R: object, N: object, n: int, m: int, q: int) -> Array:
    if Q is None or R is None:
        raise InputError(f"{'Q' if Q is None else 'R'}: missing; give the noise as Q and R, or as G and H")
    cross = np.zeros((n, m)) if N is None else matrix("N", N, n, m)
    joint = np.block([[covariance("Q", Q, n), cross], [cross.T, covariance("R", R, m)]])
    return np.pad(covariance("N is too large for Q and R: [[Q, N], [N', R]]", joint, n + m), (0, q))


def _noise_from_gains(G: object, H: object, Dz: object, n: int, m: int, q: int) -> Array:
    if G is None or H is None:
        raise InputError(f"{'G' if G is None else 'H'}: missing; G and H go together")
    process = matrix("G", G, n, None)
    width = process.shape[1]
    direct = np.zeros((q, width)) if Dz is None else matrix("Dz", Dz, q, width)
    gains = np.vstack([process, matrix("H", H, m, width), direct])
    joint: Array = gains @ gains.T
    return joint
