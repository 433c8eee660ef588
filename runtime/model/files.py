"""A model's matrices from a MATLAB or NumPy file."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from runtime import limits
from runtime.arrays import Array, finite, floats, matrix, solve
from runtime.errors import InputError, located

_MATRICES = ("A", "B", "C", "N", "G", "H", "Cz", "Dz", "x0", "D", "offset", "drift")
_COVARIANCES = ("Q", "R", "P0")
_DELAYS = ("InputDelay", "OutputDelay", "InternalDelay")
_WANTED = (*_MATRICES, *_COVARIANCES, *_DELAYS, "E", "dt", "Ts")


def read_model_file(path: Path) -> dict[str, Any]:
    """Keywords for `Model`, from the variables that have their names. The period is `dt` or `Ts`."""
    with located(path):
        variables = {name: floats(name, value) for name, value in _variables(path).items() if np.size(value)}
        if "A" not in variables:
            raise InputError(
                "expected variables called A, C and so on; from a MATLAB system, save those of "
                "[A, B, C, D, Ts] = ssdata(sys)"
            )
        arguments: dict[str, Any] = {name: variables[name] for name in _MATRICES if name in variables}
        # MATLAB has only matrices: a 1 by 1 is a number, and a single row or column a diagonal.
        arguments |= {name: variables[name].squeeze() for name in _COVARIANCES if name in variables}
        for name in _DELAYS:
            if variables.get(name, np.zeros(1)).any():
                raise InputError(f"{name}: expected 0; in MATLAB, absorbDelay turns delays into states")
        return arguments | _period(variables) | _without_descriptor(variables)


def _period(variables: dict[str, Array]) -> dict[str, Any]:
    """In MATLAB a period of 0 means continuous, and one of -1 discrete with no period stated."""
    periods = {name: variables[name] for name in ("dt", "Ts") if name in variables}
    for name, period in periods.items():
        if period.size != 1:
            raise InputError(f"{name}: expected a number, found shape {period.shape}")
    found = {period.item() for period in periods.values()}
    stated = sorted(found - {0, -1})
    if len(stated) > 1:
        raise InputError(f"dt and Ts give two periods, {stated[0]:g} s and {stated[1]:g} s; keep one")
    return ({"dt": stated[0]} if stated else {}) | ({"continuous": True} if 0 in found else {})


def _without_descriptor(variables: dict[str, Array]) -> dict[str, Array]:
    """E x+ = A x + B u + G n, solved for x+. An E of another shape than A's is some other variable."""
    A, E = np.atleast_2d(variables["A"]), np.atleast_2d(variables.get("E", np.empty(0)))
    if E.shape != A.shape or A.shape != (len(A), len(A)) or (np.eye(len(A)) == E).all():
        return {}
    if not np.linalg.cond(finite("E", E)) < 1e12:
        raise InputError("E: it is singular, so some states follow no dynamics; in MATLAB, use dss2ss first")
    given = [name for name in ("A", "B", "G", "drift") if name in variables]
    return {name: solve(E, matrix(name, variables[name], len(A), None)) for name in given}


def _variables(path: Path) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix not in (".mat", ".npz"):
        raise InputError("expected a .mat or .npz file")
    try:
        if path.stat().st_size > limits.TABLE_BYTES:
            raise InputError(f"expected a file of at most {limits.TABLE_BYTES // 2**20} MiB")
        return _from_matlab(path) if suffix == ".mat" else _from_numpy(path)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError("version 7.3 is not supported; in MATLAB, save it with -v7") from None
    except Exception as error:  # the readers raise many kinds for a damaged file
        cause = getattr(error, "strerror", None) or f"it is not a {suffix} file of plain numbers"
        raise InputError(f"cannot read it: {cause}") from None


def _from_numpy(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if any(entry.file_size > 2**20 and entry.filename[:-4] in _WANTED for entry in archive.infolist()):
            raise InputError(f"expected matrices of at most {limits.DIMENSION} states")
    with np.load(path, allow_pickle=False) as arrays:
        return {name: arrays[name] for name in _WANTED if name in arrays}


def _from_matlab(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.sparse import issparse

    found = loadmat(path)
    structs = [
        value
        for value in found.values()
        if "A" in (getattr(getattr(value, "dtype", None), "names", None) or ())
    ]
    if "A" not in found and len(structs) == 1:
        found |= {name: structs[0][name].item() for name in structs[0].dtype.names}
    return {
        name: found[name].toarray() if issparse(found[name]) else found[name]
        for name in _WANTED
        if name in found
    }
