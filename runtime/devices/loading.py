"""Finding the user's own Python code by its name."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from runtime.devices.namesakes import import_from
from runtime.devices.places import Factory, Function
from runtime.errors import InputError

_NAMED: set[Path] = set()  # folders that are on the path only because something else was named in them


def load_function(place: Function | Factory) -> Callable[..., Any]:
    if isinstance(place, Factory):
        return place.make
    home, here = place.folder.resolve(), Path.cwd()
    _NAMED.update(folder for folder in (home, here) if str(folder) not in sys.path)
    # Last on the path, so that the user's files cannot hide a package that we have yet to import.
    sys.path += [str(folder) for folder in dict.fromkeys((home, here)) if str(folder) not in sys.path]
    try:
        module = import_from(home, place.module)
        file = Path(getattr(module, "__file__", None) or "")
        roots = file.parents[place.module.count(".") + (file.stem == "__init__") :][:1]
        if any(root in _NAMED - {home, here} and sys.path.count(str(root)) == 1 for root in roots):
            raise ModuleNotFoundError(f"No module named {place.module!r} in {home}")
        function: Any = functools.reduce(getattr, place.name.split("."), module)
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}: cannot load it: {type(error).__name__}: {error}") from None
    if not callable(function):
        raise InputError(f"{place}: expected a function, found {type(function).__name__}")
    return function  # type: ignore[no-any-return]
