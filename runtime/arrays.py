"""Turning what users write into arrays of a known shape. Nothing is ever broadcast."""

import numbers
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime import limits
from runtime.errors import InputError

Array = NDArray[np.float64]

_FLOATS = frozenset({float, np.float64})


def floats(name: str, value: object) -> Array:
    """A fresh float array of any shape."""
    if type(value) is list and {*map(type, value)} == {float}:  # the usual case, which needs no checks
        return np.array(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name}: expected rows of equal length, found {reprlib.repr(value)}") from None
    blank_or_real = array.dtype == object and all(
        item is None or isinstance(item, numbers.Real) for item in array.flat
    )
    if array.dtype.kind not in "fiu" and not blank_or_real:
        raise InputError(f"{name}: expected real numbers, found {reprlib.repr(value)}")
    result = np.array(array, dtype=np.float64, order="C")
    if (mask := getattr(value, "mask", None)) is not None and not callable(mask):  # a masked array
        result[np.asarray(mask)] = np.nan
    return result


def finite(name: str, array: Array) -> Array:
    wild = array[~(np.abs(array) <= limits.MAGNITUDE)]
    if wild.size:
        raise InputError(f"{name}: expected finite numbers up to {limits.MAGNITUDE:g}, found {wild[0]}")
    return array


def vector(name: str, value: object, size: int) -> Array:
    """A row, a column or a flat list, as shape (size,). May hold NaN."""
    array = floats(name, value)
    if array.shape not in ((size,), (size, 1), (1, size)) and not (size == 1 and array.ndim == 0):
        raise InputError(f"{name}: expected shape ({size},), found {array.shape}")
    return array.reshape(size)


def one_for_each(name: str, value: object, size: int) -> Array:
    """A finite vector. A lone number stands for every entry."""
    array = floats(name, value)
    return finite(name, np.full(size, array) if array.ndim == 0 else vector(name, array, size))


def by_name(what: str, value: Any, names: Sequence[str]) -> Array:
    """From a number, a sequence in order, or a dict. None is missing."""
    if type(value) is dict or (type(value) is not list and isinstance(value, Mapping)):
        if value and value.keys().isdisjoint(names):
            raise InputError(
                f"{what}: expected keys among {', '.join(names)}, found {', '.join(map(str, value))}"
            )
        value = [*map(value.get, names)]
    if type(value) is list and len(value) == len(names) and _FLOATS.issuperset(map(type, value)):
        return np.array(value)  # a short cut
    return np.full(len(names), np.nan) if value is None else vector(what, value, len(names))


def matrix(name: str, value: object, rows: int | None, columns: int | None) -> Array:
    """A finite matrix. A dimension given as None is free. A flat list is one row, or else one column."""
    given = finite(name, floats(name, value))
    candidates = [given] if given.ndim >= 2 else [given.reshape(1, -1), given.reshape(-1, 1)]
    for array in candidates:
        if (
            array.ndim == 2
            and array.size
            and rows in (None, len(array))
            and columns in (None, array.shape[1])
        ):
            return array
    raise InputError(f"{name}: expected shape ({rows or 'any'}, {columns or 'any'}), found {given.shape}")


def covariance(name: str, value: object, size: int) -> Array:
    """A positive semidefinite matrix. A number means a multiple of I, and a flat list a diagonal."""
    array = finite(name, floats(name, value))
    if array.shape in ((), (size,)):
        array = np.eye(size) * array
    if array.shape != (size, size):
        raise InputError(
            f"{name}: expected shape ({size}, {size}), a diagonal of length {size} or a number, "
            f"found shape {array.shape}"
        )
    # Judged as correlations, so that a state in small units cannot hide behind one in large units.
    deviations = np.sqrt(np.abs(array.diagonal()))
    deviations[deviations == 0] = 1e-6 * deviations.max() or 1.0
    scaled = array / np.outer(deviations, deviations)
    skew = np.abs(scaled - scaled.T)
    if skew.max() > 1e-8:
        i, j = divmod(int(skew.argmax()), size)
        raise InputError(
            f"{name}: expected a symmetric matrix, found {array[i, j]:g} at [{i}][{j}] "
            f"and {array[j, i]:g} at [{j}][{i}]"
        )
    if np.linalg.eigvalsh(scaled)[0] < -1e-8:
        raise InputError(
            f"{name}: expected a positive semidefinite matrix, "
            f"found the eigenvalue {np.linalg.eigvalsh(array)[0]:.3g}"
        )
    return symmetric(array)


def whole(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"{least} or more" if most is None else f"from {least} to {most:,}"
    raise InputError(f"{name}: expected a whole number {span}, found {value!r}")


def probability(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name}: expected a probability from 0 to 1, found {value!r}")
    return float(value)


def symmetric(P: Array) -> Array:
    """The symmetric part of a matrix, or of each in a stack."""
    return (P + P.swapaxes(-1, -2)) * 0.5


def square_root(P: Array) -> Array:
    """L with L L' = P, for a P that may be singular, or indefinite by rounding.

    The symmetric root is unique, so a seed gives the same noise whatever signs LAPACK picks.
    """
    scale = np.sqrt(np.abs(P.diagonal()))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(P / np.outer(divisor, divisor))
    root: Array = scale[:, None] * ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
    return root


def solve(S: Array, right: Array) -> Array:
    """S^-1 right, for a covariance S or a stack of them; the least-squares answer where one is singular."""
    try:
        return np.asarray(np.linalg.solve(S, right), dtype=np.float64)
    except np.linalg.LinAlgError:
        return np.asarray((inverse(S) if S.ndim == 2 else [*map(inverse, S)]) @ right, dtype=np.float64)


def inverse(S: Array) -> Array:
    """A generalised inverse of a covariance. Units make no difference to what counts as singular."""
    deviations = np.sqrt(np.abs(S.diagonal()))
    divisor = np.where(deviations > 0, deviations, np.inf)
    scale = np.outer(divisor, divisor)
    return np.asarray(np.linalg.pinv(S / scale, 1e-13, hermitian=True) / scale) if S.size else S


def nearest_turn(angles: Array, near: Array, turns: Array) -> Array:
    """`angles`, moved by whole turns to lie nearest to `near`. Where a turn is 0 it is no angle."""
    return np.asarray(angles - turns * np.rint((angles - near) / np.where(turns > 0, turns, np.inf)))


def for_json(values: Array | None) -> list[float | None] | None:
    """NaN becomes null, and infinity 1e308. As null, an infinite deviation would mean that R holds."""
    if values is None:
        return None
    return [max(min(value, 1e308), -1e308) if value == value else None for value in values.tolist()]
