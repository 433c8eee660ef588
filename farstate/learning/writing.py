"""A scenario's text with new values in it. Its comments and its layout stay."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tomlkit

from runtime.arrays import Array
from runtime.model.presets import CHAINS


def new_scenario(model: Mapping[str, Any], sensor: Mapping[str, Any]) -> str:
    document = tomlkit.document()
    for name, keys in (("model", model), ("sensor", sensor)):
        document[name] = {key: _item(value, digits=10) for key, value in keys.items()}
    return tomlkit.dumps(document)


def with_noise(text: str, Q: Array, R: Array, *, no_prior: bool, damp: bool) -> str:
    document: Any = tomlkit.parse(text)
    model = document["model"]
    for key, matrix in (("Q", Q), ("R", R)):
        if (matrix - np.diag(matrix.diagonal())).any():
            model[key] = _item(matrix, digits=6 if np.linalg.cond(matrix) < 1e4 else 15)
            continue
        diagonal = matrix.diagonal()
        if key == "Q" and model.get("preset") in CHAINS and not diagonal[: -len(R)].any():
            diagonal = diagonal[-len(R) :]
        model[key] = _item(diagonal.squeeze(), digits=6)
    if no_prior:
        model["P0"] = "unknown"
    if damp and "estimator" not in document:
        return tomlkit.dumps(document).rstrip("\n") + "\n\n[[estimator]]\ndamp_outliers = true\n"
    tables = document.get("estimator", []) if damp else []
    for table in tables if isinstance(tables, list) else [tables]:
        if table.get("kind", "buffered") in ("buffered", "kalman") and not table.get("damp_outliers"):
            table["damp_outliers"] = True
    return tomlkit.dumps(document)


def _item(value: Any, digits: int) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update(value)
        return table
    if not isinstance(value, np.ndarray):
        return value
    rounded = np.vectorize(lambda number: float(f"{number + 0.0:.{digits}g}"))(value).tolist()
    return tomlkit.item(rounded).multiline(True) if value.ndim == 2 and len(value) > 2 else rounded
