"""The bundled scenarios and experiments. The first line of each says what it shows."""

import re
from pathlib import Path

from runtime.errors import InputError, suggest

DEFAULT = "motor"
_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def experiments() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("experiments/*.toml"))


def path(name: str) -> Path:
    if name in experiments():
        return _FOLDER / "experiments" / f"{name}.toml"
    if name not in names():
        raise InputError(f"no example {name!r}; {suggest(name, names() + experiments())}")
    return _FOLDER / f"{name}.toml"


def companions(name: str) -> list[Path]:
    """The Python files that it names."""
    modules = re.findall(r'"python:(\w+):', path(name).read_text(encoding="utf-8"))
    return [_FOLDER / f"{module}.py" for module in dict.fromkeys(modules)]


def description(name: str) -> str:
    return path(name).read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
