"""Finding the user's own Python code by its name."""

import ast
import contextlib
import functools
import importlib
import sys
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from runtime.devices.places import Factory, Function
from runtime.errors import InputError


def load_function(place: Function | Factory) -> Callable[..., Any]:
    if isinstance(place, Factory):
        return place.make
    # Last on the path, so that the user's files cannot hide a package that we have yet to import.
    home = place.folder.resolve()
    sys.path += [str(folder) for folder in (home, Path.cwd()) if str(folder) not in sys.path]
    try:
        module = importlib.import_module(place.module)
        _check_namesakes(home, place.module)
        function: Any = functools.reduce(getattr, place.name.split("."), module)
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}: cannot load it: {type(error).__name__}: {error}") from None
    if not callable(function):
        raise InputError(f"{place}: expected a function, found {type(function).__name__}")
    return function  # type: ignore[no-any-return]


@functools.lru_cache(64)
def _check_namesakes(folder: Path, module: str) -> None:
    """Python keeps one module of each name, and would silently give that of another folder."""
    names = [module]
    for name in names:  # it grows by what each imports
        stem, file = folder.joinpath(*name.split(".")), getattr(sys.modules.get(name), "__file__", None)
        for own in filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")):
            if not file or _is_installed(found := Path(file)):
                continue
            with contextlib.suppress(OSError, SyntaxError):
                if found.parent != own.parent and found.read_bytes() != own.read_bytes():
                    raise ImportError(
                        f"Python takes {found} in place of {own}, since a process holds only one module of "
                        "a name; rename one of them"
                    )
                names += sorted({*_imported(own.read_bytes())} - {*names})


def _is_installed(file: Path) -> bool:
    is_standard = file.is_relative_to(sysconfig.get_path("stdlib"))
    return is_standard or not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _imported(source: bytes) -> Iterator[str]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module
