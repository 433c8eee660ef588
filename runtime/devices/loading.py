"""Finding the user's own Python code by its name."""

import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from runtime.devices.places import Factory, Function
from runtime.errors import InputError


def load_function(place: Function | Factory) -> Callable[..., Any]:
    if isinstance(place, Factory):
        return place.make
    # Last on the path, so that the user's files cannot hide a package that we have yet to import.
    sys.path += [
        str(folder) for folder in (place.folder.resolve(), Path.cwd()) if str(folder) not in sys.path
    ]
    try:
        function: Any = functools.reduce(
            getattr, place.name.split("."), importlib.import_module(place.module)
        )
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}: cannot load it: {type(error).__name__}: {error}") from None
    if not callable(function):
        raise InputError(f"{place}: expected a function, found {type(function).__name__}")
    return function  # type: ignore[no-any-return]
