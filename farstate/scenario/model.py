"""The [model] section."""

from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import field_validator, model_validator

from runtime import limits
from runtime.devices.loading import load_function
from runtime.devices.places import Function
from runtime.errors import InputError, located, suggest
from runtime.model.files import read_model_file
from runtime.model.model import Model
from runtime.model.presets import CHAINS, PRESETS, chain, on_last
from runtime.settings.section import Duration, File, Settings, place_among

Code = Annotated[Any, place_among(Function)]
_REPLACED = {"G": ("Q", "R"), "dynamics": ("A", "B", "drift"), "measurement": ("C", "D", "offset")}


class ModelSettings(Settings):
    """Keys given beside a preset or a file replace those it has. `Model` checks the matrices."""

    preset: str | None = None
    file: File | None = None
    dt: Duration | None = None
    continuous: bool = False
    states: list[str] | None = None
    outputs: list[str] | None = None
    inputs: list[str] | None = None
    targets: list[str] | None = None
    angles: Any = None
    A: Any = None
    B: Any = None
    C: Any = None
    Q: Any = None
    R: Any = None
    N: Any = None
    G: Any = None
    H: Any = None
    Cz: Any = None
    Dz: Any = None
    x0: Any = None
    P0: Any = None
    D: Any = None
    offset: Any = None
    drift: Any = None
    wander: Any = None
    resolution: Any = None
    jumps: Any = None
    outliers: Any = None
    dynamics: Code | None = None
    measurement: Code | None = None
    dynamics_jacobian: Code | None = None
    measurement_jacobian: Code | None = None

    @field_validator("preset")
    @classmethod
    def _known_preset(cls, name: str) -> str:
        if name not in PRESETS | CHAINS:
            raise InputError(f"unknown preset {name!r}; {suggest(name, PRESETS | CHAINS)}")
        return name

    @model_validator(mode="after")
    def _check_matrices(self) -> Self:
        _ = self.built
        return self

    @property
    def is_bare(self) -> bool:
        """Whether it has only a step and names."""
        return bool(self.dt and self.outputs) and self.model_fields_set <= {
            "dt",
            "states",
            "outputs",
            "inputs",
        }

    @cached_property
    def built(self) -> Model:
        """A bare one gets matrices that give it its shape, and say only which outputs are states."""
        if not (self.is_bare and self.outputs):
            return Model(**self.arguments())
        states = (self.states or self.outputs)[: limits.DIMENSION + 1]
        C = [[float(state == output) for state in states] for output in self.outputs[: limits.DIMENSION + 1]]
        arguments = self.arguments()
        arguments.update(states=states, A=np.zeros((len(states),) * 2), C=C, Q=1, R=1)
        if self.inputs:
            arguments["B"] = np.zeros((len(states), len(self.inputs)))
        return Model(**arguments)

    def arguments(self) -> dict[str, Any]:
        """For `Model`."""
        if self.preset and self.file:
            raise InputError("preset and file both give the model; keep one")
        given = {key: getattr(self, key) for key in self.model_fields_set - {"preset", "file"}}
        if self.preset in CHAINS:
            outputs = (self.outputs or ["y"])[: limits.DIMENSION + 1]
            arguments = chain(self.preset, outputs, given.pop("Q", 1.0))
            if isinstance(jumps := given.get("jumps"), dict) and "variance" in jumps:
                given["jumps"] = jumps | {"variance": on_last(self.preset, len(outputs), jumps["variance"])}
        else:
            arguments = read_model_file(self.file) if self.file else dict(PRESETS.get(self.preset or "", {}))
        replaced = {name for key in given for name in _REPLACED.get(key, ())}
        for key, place in given.items():
            with located(key):
                given[key] = load_function(place) if isinstance(place, Function) else place
        return {key: value for key, value in arguments.items() if key not in replaced} | given
