"""A plant that is an FMU."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from runtime.arrays import Array
from runtime.devices.fmu import Fmu, Wiring
from runtime.errors import located
from runtime.model.model import Model


class FmuPlant:
    def __init__(self, unit: Fmu, inputs: list[Any], outputs: list[Any], states: dict[str, Any]) -> None:
        self._unit, self._inputs, self._outputs, self._states = unit, inputs, outputs, states
        self.close = unit.close

    @property
    def state(self) -> dict[str, float]:
        return {name: self._unit.get(variable) for name, variable in self._states.items()}

    def measure(self) -> list[float]:
        return [*map(self._unit.get, self._outputs)]

    def advance(self, u: Array) -> None:
        for variable, value in zip(self._inputs, u.tolist(), strict=True):
            self._unit.set(variable, value)
        self._unit.advance()


def fmu_plant(
    path: Path, model: Model, names: Mapping[str, str], starts: Mapping[str, Any]
) -> Callable[[], FmuPlant]:
    """It is checked now, and started by what this returns."""
    with located(path):
        wiring = Wiring(path, model.dt, "plant", names, starts)
        inputs = [wiring.variable(name, "input") for name in model.inputs]
        outputs = [*map(wiring.variable, model.outputs)]
        states = {name: wiring.variable(name) for name in model.states + model.targets if wiring.has(name)}
    return lambda: FmuPlant(Fmu(wiring), inputs, outputs, states)
