"""Libraries that a plain install leaves out."""

import importlib
import importlib.util
from typing import Any

from runtime.errors import InputError


def missing(module: str, extra: str, purpose: str) -> str | None:
    """What to tell the user, if it is not installed."""
    if importlib.util.find_spec(module):
        return None
    return f'{purpose} needs the {extra} extra; in a clone of farstate, run: pip install ".[{extra}]"'


def require(module: str, extra: str, purpose: str) -> Any:
    if problem := missing(module, extra, purpose):
        raise InputError(problem)
    return importlib.import_module(module)
