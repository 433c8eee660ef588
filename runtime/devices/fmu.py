"""A Functional Mock-up Unit for co-simulation, of FMI 2 or 3, through FMPy."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from runtime.errors import InputError, RunError, suggest
from runtime.extras import require

_TROUBLE = 2  # the least FMI status that is worse than a warning


class Wiring:
    """An FMU's variables. `names` has those that it calls something else, as `section` gives them."""

    def __init__(
        self, path: Path, dt: float, section: str, names: Mapping[str, str], starts: Mapping[str, Any]
    ) -> None:
        self.path, self.dt, self.fmpy = path, dt, require("fmpy", "fmu", "an FMU")
        self._section, self._names = section, names
        self.description = self._describe()
        self._check_step(dt)
        self._variables = {variable.name: variable for variable in self.description.modelVariables}
        self.starts = [(self._find(name), value) for name, value in starts.items()]
        for variable, value in self.starts:
            if not isinstance(value, int | float) or variable.start is None:
                raise InputError(f"options: {variable.name!r} must have a start value, and be given a number")

    def has(self, name: str, causality: str | None = None) -> bool:
        variable = self._variables.get(name)
        return name in self._names or (variable is not None and causality in (None, variable.causality))

    def variable(self, name: str, causality: str | None = None) -> Any:
        return self._find(self._names.get(name, name), causality)

    @property
    def inputs(self) -> list[str]:
        return [name for name, variable in self._variables.items() if variable.causality == "input"]

    def _describe(self) -> Any:
        try:
            description, platforms = (
                self.fmpy.read_model_description(self.path),
                self.fmpy.supported_platforms(self.path),
            )
        except Exception as error:  # the library raises many kinds for a damaged file
            raise InputError(
                f"cannot read it as an FMU: {getattr(error, 'strerror', None) or error}"
            ) from None
        if description.coSimulation is None or description.fmiVersion.startswith("1"):
            raise InputError("expected an FMU for co-simulation, of FMI 2 or 3; export it again as that")
        if self.fmpy.platform not in platforms:
            raise InputError(
                f"it has no binary for {self.fmpy.platform}, only for {', '.join(platforms) or 'nothing'}"
            )
        return description

    def _check_step(self, dt: float) -> None:
        own = float(getattr(self.description.coSimulation, "fixedInternalStepSize", None) or dt)
        if abs((count := dt / own) - round(count)) > 1e-6 * count:
            raise InputError(
                f"it moves only in steps of {own:g} s, so dt must be a multiple of that; found {dt:g} s"
            )

    def _find(self, name: str, causality: str | None = None) -> Any:
        fitting = [
            each for each, variable in self._variables.items() if causality in (None, variable.causality)
        ]
        if name not in fitting:
            hint = suggest(name, fitting[:50]) if fitting else "it has none"
            raise InputError(
                f"it has no {causality or 'variable'} {name!r}; {hint}. "
                f"{self._section}.names gives other names"
            )
        variable = self._variables[name]
        if variable.dimensions or variable.type in ("String", "Binary", "Clock", "Enumeration"):
            raise InputError(f"{name!r} is not a single number")
        return variable


class Fmu:
    def __init__(self, wiring: Wiring) -> None:
        self._wiring, self._dt, self._step = wiring, wiring.dt, 0
        self._folder = tempfile.TemporaryDirectory(prefix="farstate-fmu-", ignore_cleanup_errors=True)
        self._complaint = ""
        fmpy, description = wiring.fmpy, wiring.description
        folder = fmpy.extract(wiring.path, self._folder.name)
        self._unit = unit = fmpy.instantiate_fmu(folder, description, "CoSimulation", logger=self._log)
        for variable, value in wiring.starts:
            self.set(variable, value)
        if description.fmiVersion.startswith("2"):
            unit.setupExperiment(startTime=0.0)
        unit.enterInitializationMode()
        unit.exitInitializationMode()

    def advance(self) -> None:
        try:
            outcome = self._unit.doStep(self._step * self._dt, self._dt)
        except self._wiring.fmpy.fmi1.FMICallException as error:
            raise RunError(f"{error} {self._complaint}".strip()) from None
        if isinstance(outcome, tuple) and outcome[1]:
            raise RunError("it asked for the simulation to end")
        self._step += 1

    def close(self) -> None:
        try:
            self._unit.terminate()
        finally:
            self._unit.freeInstance()
            self._folder.cleanup()

    def get(self, variable: Any) -> float:
        return float(getattr(self._unit, f"get{variable.type}")([variable.valueReference])[0])

    def set(self, variable: Any, value: float) -> None:
        if not variable.type.startswith(("Real", "Float")):
            value = round(value)
        if variable.type.startswith(("Int", "UInt")):  # it saturates, and does not wrap
            limits = np.iinfo("int32" if variable.type == "Integer" else variable.type.lower())
            value = min(max(value, limits.min), limits.max)
        getattr(self._unit, f"set{variable.type}")([variable.valueReference], [value])

    def _log(self, *fields: Any) -> None:
        """FMPy's own logger would print to standard output, where the results go."""
        *_, status, _, message = fields
        if status >= _TROUBLE:
            self._complaint = message.decode(errors="replace")
