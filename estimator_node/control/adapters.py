"""An FMU, or a program over UDP, as an object with `act`."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.control.own import Seen
from runtime.arrays import Array
from runtime.devices.fmu import Fmu, Wiring
from runtime.devices.formats import Format, VectorReader, write_vector
from runtime.devices.lockstep import Lockstep
from runtime.errors import InputError, RunError, located, suggest
from runtime.model.model import Model
from runtime.tables.records import Unreadable


def field_names(model: Model, set_points: Sequence[str], *, has_estimate: bool) -> list[str]:
    """For all that is seen, in the order of `_fields`."""
    names = [*model.outputs, *(f"{name}_age" for name in model.outputs)]
    names += [f"{name}_reference" for name in set_points]
    return names + [f"{name}_estimate" for name in model.states if has_estimate]


def _fields(seen: Seen) -> Array:
    return np.concatenate([seen.y, seen.age, seen.reference, () if seen.x is None else seen.x])


class ProgramController:
    def __init__(self, program: Lockstep, format: Format, model: Model, names: Sequence[str]) -> None:
        self._program, self._format, self._names, self.close = program, format, names, program.close
        self._reader = VectorReader(
            model.inputs, None if format in ("json", "text") else format, several=True
        )

    def act(self, seen: Seen) -> Array | None:
        if self._format == "json":
            pairs = zip(self._names, _fields(seen).tolist(), strict=True)
            fields: dict[str, float | None] = {"step": seen.step, "time": round(seen.time, 9)}
            fields |= {name: value if math.isfinite(value) else None for name, value in pairs}
            request = json.dumps(fields).encode() + b"\n"
        else:
            request = write_vector(self._format, ["step", *self._names], np.append(seen.step, _fields(seen)))
        answer = self._program.ask(request)
        if not answer or (self._format in ("json", "text") and answer.strip() in (b"", b"null", b"{}")):
            return None
        try:
            return np.array(self._reader.read(answer))
        except Unreadable as problem:
            raise RunError(f"{problem}, found {answer[:60]!r}") from None


class FmuController:
    """It takes its first step once all that it reads has a value."""

    def __init__(self, unit: Fmu, reads: Mapping[int, Any], inputs: Sequence[Any]) -> None:
        self._unit, self._reads, self._inputs, self.close = unit, reads, inputs, unit.close

    def act(self, seen: Seen) -> list[float] | None:
        values = _fields(seen)[[*self._reads]]
        if not np.isfinite(values).all():
            return None
        for variable, value in zip(self._reads.values(), values.tolist(), strict=True):
            self._unit.set(variable, value)
        self._unit.advance()
        return [*map(self._unit.get, self._inputs)]


def fmu_controller(
    path: Path, model: Model, fields: Sequence[str], names: Mapping[str, str], starts: Mapping[str, Any]
) -> Callable[[], FmuController]:
    """It is checked now, and started by what this returns."""
    known = [*fields, *model.inputs]
    for name in names.keys() - {*known}:
        raise InputError(f"names: the controller has no {name!r}; {suggest(name, known)}")
    with located(path):
        wiring = Wiring(path, model.dt, "control", names, starts)
        reads = {
            place: wiring.variable(name, "input")
            for place, name in enumerate(fields)
            if wiring.has(name, "input")
        }
        for name in sorted({*wiring.inputs} - {each.name for each in reads.values()} - starts.keys()):
            raise InputError(
                f"nothing feeds its input {name!r}; in control.names give it to one of {', '.join(fields)}, "
                "or in control.options give it a constant"
            )
        inputs = [*map(wiring.variable, model.inputs)]
    return lambda: FmuController(Fmu(wiring), reads, inputs)
