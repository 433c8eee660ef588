"""A scenario as plain tables, before any of it is interpreted."""

import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from runtime import limits
from runtime.errors import InputError
from runtime.files.text import read_text
from runtime.settings.section import one_or_many

Document = dict[str, Any]
Source = str | os.PathLike[str] | Mapping[str, Any]
"""The path of a TOML file, or the same tables as a dict."""


def open_source(source: Source, what: str = "scenario") -> tuple[Path, Document]:
    """A name for messages, beside which its files are looked for, and tables that are ours to change."""
    if isinstance(source, Mapping):
        return Path(what), _as_in_toml(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{what}: expected a path or a dict, found {type(source).__name__}")
    return Path(source), read_document(Path(source))


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.SCENARIO_BYTES)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; write paths with / or in 'single quotes'" if "\\" in text else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: not valid TOML: a value is too long or nested too deeply") from None


def links_with_traces(document: Document) -> Iterator[Document]:
    """Of the channel, each sensor and each event. The document must be known to be sound."""
    owners = document, *one_or_many(document.get("sensor", []))
    links = [link for owner in owners for link in owner.get("channel", {}).values()]
    for link in (*links, *one_or_many(document.get("event", []))):
        if isinstance(link, dict) and link.get("trace"):
            yield link


def _as_in_toml(value: Any) -> Any:
    """A program may give arrays, tuples and paths where a file would have lists and text."""
    if isinstance(value, Mapping):
        return {key: _as_in_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_in_toml(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def value_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
