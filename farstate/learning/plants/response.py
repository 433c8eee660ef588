"""A stable plant as a sum of modes, each of one real pole or a pair, and its response to the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.signal import lfilter

from runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Mode:
    logs: Array
    """The logarithm of its rate, in radians a step; and for a pair, that of its damping ratio."""
    C: Array

    @property
    def rates(self) -> NDArray[np.complex128]:
        """Its poles in continuous time, with their sign changed."""
        rate, *pair = np.exp(self.logs)
        spread = np.sqrt(pair[0] ** 2 - 1 + 0j) if pair else 0
        return np.asarray(rate * (pair[0] + np.array([-spread, spread])) if pair else [rate + 0j])

    @property
    def A(self) -> Array:
        gaps = -np.expm1(-self.rates)
        if len(gaps) == 1:
            return np.asarray(1 - gaps.real[None])
        root = np.sqrt(gaps.prod().real)
        return np.array([[1, root], [-root, 1 - gaps.sum().real]])

    def basis(self, pushes: Array) -> tuple[Array, Array]:
        """Series S and matrices M that depend on its poles alone.

        If b times column j of `pushes` is added to its state, that is the sum of S[k, t, j] M[t] b over t.
        """
        A = self.A
        if len(A) == 1:
            return lfilter([1], [1, -A[0, 0]], pushes, axis=0)[:, None], np.ones((1, 1, 1))
        now = lfilter([1], [1, -A.trace(), A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]], pushes, axis=0)
        series = np.stack([now, 0 * now], axis=1)
        series[1:, 0] -= now[:-1]
        series[1:, 1] = now[:-1]
        return series, np.array([np.eye(2), A + (1 - A.trace()) * np.eye(2)])


@dataclass(frozen=True, eq=False)
class Response:
    """x+ = A x + B u and y = C x + a level, which is not part of it."""

    modes: tuple[Mode, ...] = ()
    linear: Array | None = None
    """B; and unless it starts at rest, the first state as a further column."""
    before: Array | None = None
    """If it starts at rest, the inputs that it had until then. Its state is measured from that rest."""

    @property
    def order(self) -> int:
        return sum(len(mode.logs) for mode in self.modes)

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """A, B, C and the first state."""
        assert self.linear is not None
        A, C = block_diag(*(mode.A for mode in self.modes)), np.hstack([mode.C for mode in self.modes])
        if self.before is None:
            return A, self.linear[:, :-1], C, self.linear[:, -1]
        return A, self.linear, C, np.zeros(len(A))

    @property
    def numbers(self) -> Array:
        """Those that are searched."""
        shares = [mode.C.ravel() for mode in self.modes if len(mode.C) > 1]
        return np.concatenate([*(mode.logs for mode in self.modes), *shares])

    def with_numbers(self, numbers: Array) -> "Response":
        logs, shares = np.split(numbers, [self.order])
        ends = np.cumsum([0, *(len(mode.logs) for mode in self.modes)]).tolist()
        modes = [
            Mode(
                logs[first:end],
                shares[m * first : m * end].reshape(m, -1) if (m := len(mode.C)) > 1 else mode.C,
            )
            for mode, first, end in zip(self.modes, ends, ends[1:], strict=False)
        ]
        return replace(self, modes=tuple(modes))

    def pushes(self, u: Array) -> Array:
        """What each column of `linear` is multiplied by, and added to the state of each step."""
        pushes = np.pad(u[:-1] - (0 if self.before is None else self.before), ((1, 0), (0, 0)))
        return np.column_stack([pushes, np.arange(len(u)) == 0]) if self.before is None else pushes

    def outputs(self, u: Array) -> Array:
        assert self.linear is not None
        pushes, first, total = self.pushes(u), 0, np.zeros((len(u), len(self.modes[0].C)))
        for mode in self.modes:
            series, maps = mode.basis(pushes)
            effects = mode.C @ maps @ self.linear[first : (first := first + len(mode.logs))]
            total += np.tensordot(series, effects, ((1, 2), (0, 2)))
        return total


@dataclass(frozen=True, eq=False)
class Record:
    """A log, with inputs and outputs of mean 0 and variance 1."""

    u: Array
    steps: Sequence[NDArray[np.intp]]
    y: Sequence[Array]
    """These two have an entry for each output."""

    def until(self, end: int) -> "Record":
        counts = [int(np.searchsorted(steps, end)) for steps in self.steps]
        steps, y = (
            [each[:count] for each, count in zip(all_, counts, strict=True)] for all_ in (self.steps, self.y)
        )
        return Record(self.u[:end], steps, y)  # type: ignore[arg-type]

    def errors(self, response: Response) -> list[Array]:
        courses = response.outputs(self.u) if response.modes else np.zeros((len(self.u), len(self.y)))
        return [y - course[steps] for y, course, steps in zip(self.y, courses.T, self.steps, strict=True)]
