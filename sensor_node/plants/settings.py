"""The [plant] section."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from runtime.devices.formats import Format
from runtime.devices.loading import load_function
from runtime.devices.places import Factory, Function, Udp
from runtime.errors import InputError, located, suggest
from runtime.model.model import Model
from runtime.randomness import stream
from runtime.settings.use import Use, UseSettings


class PlantSettings(UseSettings):
    use: Use
    format: Format = "json"

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        self.check_use()
        return self

    def maker(self, model: Model, seed: int) -> Callable[[], Any]:
        """What can be checked without starting the plant is checked now."""
        known = model.states + model.outputs + model.inputs + model.targets
        with located("plant"):
            for name in self.names:
                if name not in known:
                    raise InputError(f"names: the model has no {name!r}; {suggest(name, known)}")
            if isinstance(self.use, Function | Factory):
                return functools.partial(
                    load_function(self.use), model.dt, stream(seed, "plant", "own"), **self.options
                )
            if isinstance(self.use, Udp):
                from sensor_node.plants.lockstep import ProgramPlant

                return functools.partial(ProgramPlant, self.use.address, self.format, model, self.timeout)
            from sensor_node.plants.fmu import fmu_plant

            assert isinstance(self.use, Path)
            return fmu_plant(self.use, model, self.names, self.options)
