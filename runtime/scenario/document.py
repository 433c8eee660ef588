"""A scenario file as TOML, before any of it is interpreted."""

import tomllib
from pathlib import Path
from typing import Any

from runtime import limits
from runtime.errors import InputError
from runtime.text_files import read_text


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.SCENARIO_BYTES)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; write paths with / or in 'single quotes'" if "\\" in text else ""
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: not valid TOML: a value is too long or nested too deeply") from None
