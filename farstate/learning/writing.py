"""A scenario's text with new values in it. Its comments and its layout stay."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit.items import Table

from farstate.learning.candidate import LEARNT_KEYS, Candidate
from farstate.learning.results import Interval
from runtime.arrays import Array
from runtime.model.presets import CHAINS

_AT_MOST = "is at most this; the log cannot tell it from zero"


def new_scenario(model: Mapping[str, Any], sensor: Mapping[str, Any]) -> str:
    document = tomlkit.document()
    for name, keys in (("model", model), ("sensor", sensor)):
        document[name] = {key: _item(value, digits=10) for key, value in keys.items()}
    return tomlkit.dumps(document)


def with_source(text: str, log: Path) -> str:
    document: Any = tomlkit.parse(text)
    document["sensor"]["source"] = (
        log.as_posix() if ":" not in log.parts[0] or log.is_absolute() else f"./{log}"
    )
    return tomlkit.dumps(document)


def with_noise(text: str, learnt: Candidate, sensed: Mapping[str, Any], intervals: Sequence[Interval]) -> str:
    """`sensed` are further keys of [model]."""
    document: Any = tomlkit.parse(text)
    model, keys, damp = document["model"], learnt.noise, learnt.damps
    outputs = len(learnt.R) if model.get("preset") in CHAINS else None
    keys |= {"Q": _short(learnt.Q, outputs), "R": _short(learnt.R, None)}
    if learnt.jump is not None:
        keys["jumps"]["variance"] = _short(np.diag(learnt.jump), outputs)
    for key in LEARNT_KEYS:
        if key not in keys:
            model.pop(key, None)
    for key, value in (keys | dict(sensed)).items():
        is_delicate = np.ndim(value) == 2 and np.linalg.cond(value) > 1e4
        model[key] = _item(_squeezed(value), digits=15 if is_delicate else 6)
        limited = [
            each["name"] for each in intervals if each["name"].startswith(f"{key} ") and not each["low"]
        ]
        item: Any = model.item(key) if isinstance(model, Table) else None  # an inline one has no comments
        if item is not None and item.trivia.comment.endswith(_AT_MOST):
            item.trivia.comment = item.trivia.comment_ws = ""
        if item is not None and limited and key in ("Q", "R") and not item.trivia.comment:
            item.comment(f"{', '.join(limited)} {_AT_MOST}")
    if damp and "estimator" not in document:
        return tomlkit.dumps(document).rstrip("\n") + "\n\n[[estimator]]\ndamp_outliers = true\n"
    tables = document.get("estimator", []) if damp else []
    for table in tables if isinstance(tables, list) else [tables]:
        if table.get("kind", "buffered") in ("buffered", "kalman") and not table.get("damp_outliers"):
            table["damp_outliers"] = True
    return tomlkit.dumps(document)


def _short(matrix: Array, outputs: int | None) -> Array:
    """A diagonal as a list; and for a preset's `outputs`, that of the last derivatives if the rest are 0."""
    diagonal = matrix.diagonal()
    if (matrix - np.diag(diagonal)).any():
        return matrix
    return diagonal[-outputs:] if outputs and not diagonal[:-outputs].any() else diagonal


def _squeezed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _squeezed(each) for key, each in value.items()}
    return value if isinstance(value, str) else np.squeeze(value)


def _item(value: Any, digits: int) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _item(each, digits) for key, each in value.items()})
        return table
    if not isinstance(value, np.ndarray):
        return value
    rounded = np.vectorize(lambda number: float(f"{number + 0.0:.{digits}g}"))(value).tolist()
    return tomlkit.item(rounded).multiline(True) if value.ndim == 2 and len(value) > 2 else rounded
