"""A model's matrices from a MATLAB or NumPy file."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from runtime import limits
from runtime.arrays import floats
from runtime.errors import InputError, located

_MATRICES = ("A", "B", "C", "N", "G", "H", "Cz", "Dz", "x0")
_COVARIANCES = ("Q", "R", "P0")
_WANTED = (*_MATRICES, *_COVARIANCES, "D", "dt", "Ts")


def read_model_file(path: Path) -> dict[str, Any]:
    """Keywords for `Model`, from the variables that have their names. The period is `dt` or `Ts`."""
    with located(path):
        variables = {name: floats(name, value) for name, value in _variables(path).items() if np.size(value)}
        if "A" not in variables:
            raise InputError(
                "expected variables called A, C and so on; from a MATLAB system, save those of "
                "[A, B, C, D, Ts] = ssdata(sys)"
            )
        if variables.get("D", np.zeros(1)).any():
            raise InputError("D: expected 0; subtract D u from the readings and leave it out of the file")
        arguments: dict[str, Any] = {name: variables[name] for name in _MATRICES if name in variables}
        # MATLAB has only matrices: a 1 by 1 is a number, and a single row or column a diagonal.
        arguments |= {name: variables[name].squeeze() for name in _COVARIANCES if name in variables}
        period = variables.get("dt", variables.get("Ts"))
        if period is not None and period.size != 1:
            raise InputError(f"dt: expected a number, found shape {period.shape}")
        if period is not None and period.item() != -1:  # MATLAB's mark for discrete, with no period stated
            arguments |= {"dt": period.item()} if period.item() else {"continuous": True}
        return arguments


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
