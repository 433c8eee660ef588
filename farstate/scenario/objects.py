"""A plant or a controller that a program hands over as an object."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path

from runtime.devices.places import Factory
from runtime.errors import InputError

Maker = Callable[..., object]


def as_uses(controller: Maker | None, plant: Maker | None, *, by_name: bool) -> dict[str, str | Factory]:
    """`use` for each section. Other processes can find a factory only `by_name`, if it has one."""
    uses: dict[str, str | Factory] = {}
    for section, key, make, arguments in (
        ("control", "controller", controller, "dt"),
        ("plant", "plant", plant, "dt, rng"),
    ):
        if make is not None and not callable(make):
            raise InputError(
                f"{key}: expected a class, or a function of ({arguments}) that makes a fresh one for each "
                f"run; found a {type(make).__name__}"
            )
        if make is not None:
            uses[section] = (by_name and _name_of(make)) or Factory(make)
    return uses


def _name_of(make: Maker) -> str | None:
    name, module = getattr(make, "__qualname__", ""), sys.modules.get(getattr(make, "__module__", ""))
    if not module or module.__name__ == "__main__" or not (file := getattr(module, "__file__", None)):
        return None
    if functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module) is not make:  # type: ignore[arg-type,return-value,comparison-overlap]
        return None
    depth = module.__name__.count(".") + (Path(file).stem == "__init__")
    return f"python:{Path(file).resolve().parents[depth].as_posix()}/{module.__name__}:{name}"
