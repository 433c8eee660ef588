"""The [plant] section."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from runtime.devices.formats import Format
from runtime.devices.loading import load_function
from runtime.devices.places import Function, Place, Udp
from runtime.errors import InputError, located, suggest
from runtime.model.model import Model
from runtime.randomness import stream
from runtime.settings.section import Duration, Settings, place_among


class PlantSettings(Settings):
    use: Annotated[Place, place_among(Function, Path, Udp)]
    options: dict[str, Any] = Field(default_factory=dict)
    names: dict[str, str] = Field(default_factory=dict)
    format: Format = "json"
    timeout: Duration = Field(default=10.0, gt=0, le=86_400)

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if isinstance(self.use, Path) and self.use.suffix.lower() != ".fmu":
            raise InputError(
                'use: expected "python:module:factory", an .fmu file or "udp://host:port", found '
                f"{self.use.name!r}"
            )
        for key, kinds, what in (
            ("names", Path, "an FMU"),
            ("format", Udp, "a program"),
            ("options", Path | Function, "Python or an FMU"),
        ):
            if key in self.model_fields_set and not isinstance(self.use, kinds):
                raise InputError(f"{key} is only for {what}; remove it")
        return self

    @property
    def label(self) -> str:
        use = self.use
        return (
            f"udp://{use.address}"
            if isinstance(use, Udp)
            else use.name
            if isinstance(use, Path)
            else str(use)
        )

    def maker(self, model: Model, seed: int) -> Callable[[], Any]:
        """What can be checked without starting the plant is checked now."""
        known = model.states + model.outputs + model.inputs + model.targets
        with located("plant"):
            for name in self.names.keys() - {*known}:
                raise InputError(f"names: the model has no {name!r}; {suggest(name, known)}")
            if isinstance(self.use, Function):
                return functools.partial(
                    load_function(self.use), model.dt, stream(seed, "plant", "own"), **self.options
                )
            if isinstance(self.use, Udp):
                from sensor_node.plants.lockstep import Lockstep

                return functools.partial(Lockstep, self.use.address, self.format, model, self.timeout)
            from sensor_node.plants.fmu import Fmu, Wiring

            assert isinstance(self.use, Path)
            return functools.partial(Fmu, Wiring(self.use, model, self.names, self.options), model.dt)
