"""Changing a scenario's tables, as variants and sweeps do."""

import copy
import re
from collections.abc import Iterator, Mapping
from typing import Any

from farstate.scenario.document import Document
from runtime.errors import InputError

_DEFAULT_KINDS = {"estimator": "buffered", "trigger": "periodic"}
_PART = re.compile(r"([A-Za-z0-9_-]+)(?:\[([1-9][0-9]{0,2})\])?")


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Document:
    """Tables merge key by key. A list, or a table of another kind, replaces the old one."""
    result = copy.deepcopy(dict(base))
    for key, new in changes.items():
        old = result.get(key)
        if isinstance(old, list) and len(old) == 1 and isinstance(old[0], dict):  # [[table]], used once
            old = old[0]
        if isinstance(old, dict) and isinstance(new, dict) and _same_kind(key, old, new):
            result[key] = merged(old, new)
        else:
            result[key] = copy.deepcopy(new)
    return result


def _same_kind(key: str, old: Document, new: Document) -> bool:
    kind = old.get("kind", _DEFAULT_KINDS.get(key))
    return kind is None or bool(new.get("kind", kind) == kind)


def assign(document: Document, path: str, value: object) -> None:
    """Set a dotted key. Of repeated tables, `estimator[2]` is the second, and `estimator` is every one."""
    first, _, rest = path.partition(".")
    if not (part := _PART.fullmatch(first)):
        raise InputError('expected a key such as "channel.data.loss.p" or "estimator[2].max_delay"')
    key, place = part[1], part[2] and int(part[2])
    if not rest and not place:
        document[key] = copy.deepcopy(value)
        return
    found = document.setdefault(key, {})
    tables = found if isinstance(found, list) else [found]
    if not rest or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{key} is not a table, so sweep the whole of it")
    if place and place > len(tables):
        raise InputError(f"there is no {first}, since the scenario has {len(tables)}")
    for table in [tables[place - 1]] if place else tables:
        assign(table, rest, value)


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML makes nested tables of a dotted key that is not in quotes."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
