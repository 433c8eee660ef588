"""Checking the arguments of a model."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from runtime import limits
from runtime.arrays import Array, covariance, floats, matrix, one_for_each
from runtime.balancing import balanced
from runtime.errors import InputError, located, suggest
from runtime.model.names import name_each


def check_choice(key: str, function: object, jacobian: object, **matrices: object) -> None:
    """Either the function, or the first of the matrices."""
    given = [name for name, value in matrices.items() if value is not None]
    for name, each in ((key, function), (f"{key}_jacobian", jacobian)):
        if each is not None and not callable(each):
            raise InputError(f"{name}: expected a function, found {type(each).__name__}")
    if function and given:
        raise InputError(f"{key} takes the place of {given[0]}; keep one")
    if not function and (jacobian or next(iter(matrices)) not in given):
        raise InputError(
            f"{key}_jacobian: needs {key}"
            if jacobian
            else f"{next(iter(matrices))}: missing; give it, or {key}, or a preset"
        )


def count_of(key: str, names: Sequence[str] | None, values: object) -> int:
    if not names and values is None:
        raise InputError(f"{key}: missing; with a function in the model, it tells how many there are")
    return len(names or np.atleast_1d(floats(key, values)))


def constant(name: str, value: object, size: int) -> Array:
    """Zero unless it is given."""
    return one_for_each(name, 0 if value is None else value, size)


def turns_of(angles: Mapping[str, str], outputs: Sequence[str]) -> Array:
    full = {"rad": 2 * np.pi, "deg": 360.0}
    if not isinstance(angles, Mapping):
        raise InputError(f'expected a unit for each, as in {{ {outputs[0]} = "rad" }}, found {angles!r}')
    for name, unit in angles.items():
        if name not in outputs:
            raise InputError(f"no output {name!r}; {suggest(str(name), outputs)}")
        if not isinstance(unit, str) or unit not in full:
            raise InputError(f'{name}: expected "rad" or "deg", found {unit!r}')
    return np.array([full[angles[name]] if name in angles else 0.0 for name in outputs])


def repeats_an_output(C: Array, R: Array) -> bool:
    """Whether some combination of the outputs has neither signal nor noise. Units make no difference."""
    deviations = np.sqrt(R.diagonal())
    if deviations.all() and np.linalg.eigvalsh(R / np.outer(deviations, deviations))[0] > 1e-13:
        return False
    rows = balanced(np.eye(len(C.T) + len(R)), np.hstack([C, R]))[1]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return not lengths.all() or bool(np.linalg.matrix_rank(rows / lengths, 1e-11) < len(C))


def period(dt: object, continuous: bool) -> float:
    if dt is None:
        if continuous:
            raise InputError("dt: a continuous model needs a sampling period")
        return 1.0
    if not isinstance(dt, numbers.Real) or not limits.SHORTEST_STEP <= float(dt) <= limits.LONGEST_DURATION:
        raise InputError(
            f"dt: expected seconds from {limits.SHORTEST_STEP:g} to {limits.LONGEST_DURATION:g}, found {dt!r}"
        )
    return float(dt)


def square(name: str, value: object) -> Array:
    array = matrix(name, value, None, None)
    if array.shape[0] != array.shape[1]:
        raise InputError(f"{name}: expected a square matrix, found shape {floats(name, value).shape}")
    return array


def names_of(key: str, given: Sequence[str] | None, count: int, letter: str, each: str) -> tuple[str, ...]:
    with located(key):
        if count > limits.DIMENSION:
            raise InputError(f"expected at most {limits.DIMENSION}, found {count}")
        return name_each(given, count, letter, each)


def noise_from_covariances(Q: object, R: object, N: object, n: int, m: int, q: int) -> Array:
    if Q is None or R is None:
        raise InputError(f"{'Q' if Q is None else 'R'}: missing; give the noise as Q and R, or as G and H")
    cross = np.zeros((n, m)) if N is None else matrix("N", N, n, m)
    joint = np.block([[covariance("Q", Q, n), cross], [cross.T, covariance("R", R, m)]])
    return np.pad(covariance("N is too large for Q and R: [[Q, N], [N', R]]", joint, n + m), (0, q))


def noise_from_gains(G: object, H: object, Dz: object, n: int, m: int, q: int) -> Array:
    if G is None or H is None:
        raise InputError(f"{'G' if G is None else 'H'}: missing; G and H go together")
    process = matrix("G", G, n, None)
    width = process.shape[1]
    direct = np.zeros((q, width)) if Dz is None else matrix("Dz", Dz, q, width)
    gains = np.vstack([process, matrix("H", H, m, width), direct])
    joint: Array = gains @ gains.T
    return joint
