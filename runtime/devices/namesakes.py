"""Importing a module from its own folder, though another folder has one of the same name.

Python keeps one module of each name, and would silently give whichever it met first.
"""

import ast
import contextlib
import functools
import importlib
import importlib.util
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

_APART: defaultdict[Path, dict[str, ModuleType]] = defaultdict(dict)  # by folder, in place of sys.modules


def import_from(folder: Path, name: str) -> ModuleType:
    """With what it imports from beside it. An installed package still comes first."""
    own = {each for each in _own_names(folder, name) if not _is_installed(_home_of(each))}
    if not (hidden := {each for each in own if _home_of(each) not in (None, folder)}):
        return importlib.import_module(name)
    if name in _APART[folder]:
        return _APART[folder][name]
    others, finder = _taken_out(own), _Finder(folder, own)
    sys.modules.update({key: each for key, each in _APART[folder].items() if key.partition(".")[0] in own})
    sys.meta_path.insert(0, finder)
    try:
        module = importlib.import_module(name)
    finally:
        sys.meta_path.remove(finder)
        loaded = _taken_out(own)
        sys.modules.update(others)
    for late in sorted(hidden - loaded.keys()):
        raise ImportError(
            f"{late} is imported only inside a function, and would then be that of {_home_of(late)}; "
            "import it at the top of the file, or rename it"
        )
    _APART[folder] |= loaded
    return module


class _Finder:
    def __init__(self, folder: Path, names: set[str]) -> None:
        self._folder, self._names = folder, names

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(self._folder)]) if name in self._names else None


def _taken_out(names: set[str]) -> dict[str, ModuleType]:
    return {key: sys.modules.pop(key) for key in [*sys.modules] if key.partition(".")[0] in names}


def _home_of(name: str) -> Path | None:
    """The folder from which Python takes a module or a package. That of a built-in one is the library's."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    if places := list(spec.submodule_search_locations or ()):
        return Path(places[0]).parent.resolve()
    return Path(spec.origin).parent.resolve() if spec.origin and spec.has_location else _standard_library()


def _standard_library() -> Path:
    return Path(sysconfig.get_path("stdlib")).resolve()


def _is_installed(home: Path | None) -> bool:
    return home is not None and (
        home.is_relative_to(_standard_library())
        or not {"site-packages", "dist-packages"}.isdisjoint(home.parts)
    )


@functools.lru_cache(64)
def _own_names(folder: Path, module: str) -> set[str]:
    """Of the modules and packages in the folder that it is, or imports."""
    names, found = [module], set[str]()
    for name in names:  # it grows by what each imports
        stem, parent = folder.joinpath(*name.split(".")), name.rpartition(".")[0]
        for file, package in ((stem.with_suffix(".py"), parent), (stem / "__init__.py", name)):
            if file.is_file():
                found.add(name.partition(".")[0])
                with contextlib.suppress(OSError, SyntaxError, ValueError, ImportError):
                    names += sorted({parent or name, *_imported(file.read_bytes(), package)} - {*names})
    return found


def _imported(source: bytes, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            yield (base := importlib.util.resolve_name("." * node.level + (node.module or ""), package))
            yield from (f"{base}.{each.name}" for each in node.names if each.name != "*")
