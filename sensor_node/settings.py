"""The [sensor] section."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from runtime.errors import InputError, suggest
from runtime.model.model import Model
from runtime.scenario.settings import File, Name, Settings, beside_scenario
from runtime.tables.log import Log, read_log
from runtime.tables.timestamps import TimeUnit

SIMULATE = "simulate"


def _source(value: Any, info: ValidationInfo) -> str | Path:
    return SIMULATE if value == SIMULATE else beside_scenario(value, info)


class SensorSettings(Settings):
    name: Name = "sensor"
    outputs: list[str] | None = Field(default=None, min_length=1)
    source: Annotated[str | Path, PlainValidator(_source)] = SIMULATE
    time: str | None = None
    time_unit: TimeUnit | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    truth: File | None = None

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if self.truth and not isinstance(self.source, Path):
            raise InputError("truth needs a log as the source; a simulation knows its own")
        if self.time_unit and not self.time:
            raise InputError("time_unit needs time, the name of the time column")
        return self

    def check_names(self, model: Model) -> None:
        for key, names, known in (
            ("outputs", self.outputs or (), model.outputs),
            ("columns", self.columns, model.outputs + model.inputs),
        ):
            for name in names:
                if name not in known:
                    raise InputError(f"sensor.{key}: the model has no {name!r}; {suggest(name, known)}")

    def measures(self, output: str) -> bool:
        return self.outputs is None or output in self.outputs

    def column(self, name: str) -> str:
        return self.columns.get(name, name)

    def read_log(self, path: Path, model: Model) -> Log:
        return read_log(path, model.dt, self.time, self.time_unit)
