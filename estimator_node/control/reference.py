"""Set points: `[control] reference`, and their values at each step."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from runtime import limits
from runtime.arrays import Array, finite, floats
from runtime.core import Datagram
from runtime.devices.intake import Intake
from runtime.devices.places import Function, Place, Serial, Udp, parse_place
from runtime.errors import InputError, located, suggest
from runtime.model.model import Model
from runtime.settings.section import folder_of
from runtime.tables.reader import read_table
from runtime.units import seconds

_PLACES = (Path, Udp, Serial, Function)
Changes = tuple[tuple[float, float], ...]
"""Each time in seconds, and the value from then on."""


@dataclass(frozen=True)
class Given:
    """Either one place for all, or something for each name."""

    place: Place | None
    named: Mapping[str, Changes | Place]

    @property
    def places(self) -> list[Place]:
        each = [self.place, *self.named.values()]
        return list(dict.fromkeys(place for place in each if isinstance(place, Place)))

    @property
    def live(self) -> Place | None:
        return next((place for place in self.places if not isinstance(place, Path)), None)


def _parse(value: Any, info: ValidationInfo) -> Given:
    if isinstance(value, str):
        return Given(parse_place(value, folder_of(info), _PLACES), {})
    if not isinstance(value, dict) or not value:
        raise InputError(
            f"expected a value for each name, as in {{ angle = 1.5 }}, or a source; found {value!r}"
        )
    named: dict[str, Changes | Place] = {}
    for name, entry in value.items():
        with located(name):
            named[name] = (
                parse_place(entry, folder_of(info), _PLACES) if isinstance(entry, str) else _changes(entry)
            )
    if sum(not isinstance(place, Path) for place in Given(None, named).places) > 1:
        raise InputError("expected one live source for all the set points that are live")
    return Given(None, named)


def _changes(entry: Any) -> Changes:
    pairs = entry if isinstance(entry, list) else [[0, entry]]
    if not pairs or not all(
        isinstance(pair, list) and len(pair) == 2 and np.isscalar(pair[1]) for pair in pairs
    ):
        raise InputError(
            f"expected a number, or [seconds, value] pairs such as [[0, 0], [5, 1]]; found {entry!r}"
        )
    changes = tuple((seconds(time), float(finite("value", floats("value", value)))) for time, value in pairs)
    for (before, _), (after, _) in pairwise(changes):
        if after <= before:
            raise InputError(f"expected the times to rise, found {before:g} s and then {after:g} s")
    return changes


ReferenceSetting = Annotated[Given, PlainValidator(_parse)]


class Reference:
    """A set point is 0 until its first value, and then holds each until the next."""

    def __init__(self, given: Given | None, model: Model) -> None:
        with located("control.reference"):
            named = _by_name(given, model) if given else {}
            self.names = tuple(named)
            rows = dict(zip(model.outputs, model.C, strict=True)) | dict(
                zip(model.states, np.eye(len(model.A)), strict=True)
            )
            for name in named.keys() - rows.keys():
                raise InputError(f"the model has no state or output {name!r}; {suggest(name, rows)}")
            self.chosen = np.array([rows[name] for name in named]).reshape(len(named), len(model.A))
            """A row for each, which picks it from the state."""
            self.offsets = np.array(
                [0 if name in model.states else model.offset[model.outputs.index(name)] for name in named],
                float,
            )
            self.offsets[~self.chosen.any(axis=1)] = np.nan  # no model says which states make that output
            for name in named.keys() - {*model.states} if model.measurement else ():
                raise InputError(
                    f"{name!r} comes from the model's measurement function; give set points for states"
                )
            series = [_series(name, entry, model.dt) for name, entry in named.items()]
        self._steps = np.unique(np.concatenate([[0], *(steps for steps, _ in series)]))
        self._changes: list[float] = self._steps.tolist()
        self._values = np.zeros((len(self._steps), len(named)))
        for column, (steps, values) in enumerate(series):
            self._values[:, column] = np.append(0.0, values)[
                np.searchsorted(steps, self._steps, side="right")
            ]
        self._live = [
            index for index, entry in enumerate(named.values()) if not isinstance(entry, tuple | Path)
        ]
        self.intake = Intake("control.reference", [self.names[index] for index in self._live], None)

    @property
    def levels(self) -> Array:
        """Every row that `at` can give, as far as that is known."""
        return self._values

    def at(self, first: int, count: int) -> Array:
        """A row for each of `count` steps."""
        after = bisect_right(self._changes, first)
        if after == len(self._changes) or first + count <= self._changes[after]:
            return self._values[after - 1 : after].repeat(count, 0)
        rows = self._steps.searchsorted(np.arange(first, first + count), side="right")
        return self._values.take(rows - 1, 0)

    def now(self, step: int) -> Array:
        return np.array(self._values[bisect_right(self._changes, step) - 1])

    def hear(self, datagram: Datagram) -> None:
        for values in self.intake.take(datagram):
            for column, value in zip(self._live, values.tolist(), strict=True):
                if abs(value) <= limits.MAGNITUDE:
                    self._values[:, column] = value


def _by_name(given: Given, model: Model) -> Mapping[str, Changes | Place]:
    if given.place is None:
        return given.named
    if not isinstance(given.place, Path):
        return dict.fromkeys(model.outputs, given.place)
    table, known = read_table(given.place), dict.fromkeys(model.states + model.outputs)
    if not (names := [name for name in known if table.has(name)]):
        raise InputError(
            f"{given.place}: expected a column named after a state or an output ({', '.join(known)})"
        )
    return dict.fromkeys(names, given.place)


def _series(name: str, entry: Changes | Place, dt: float) -> tuple[Array, Array]:
    """The steps at which it changes, in order, and its values.

    A table's rows are at its `time`, `step` or place.
    """
    if isinstance(entry, Path):
        table = read_table(entry)
        values = table.numbers(name)
        steps = table.numbers("step") if table.has("step") else np.arange(len(values), dtype=float)
        times = table.numbers("time") if table.has("time") else steps * dt
        for row in np.flatnonzero(~(times >= np.append(0, times[:-1])) | (np.abs(values) > limits.MAGNITUDE))[
            :1
        ]:
            raise table.fault(int(row), name, "a finite value, at a time that is not before the row above")
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    else:
        times, values = np.array(entry if isinstance(entry, tuple) else ()).reshape(-1, 2).T
    return np.ceil(times / dt - 1e-6), values
