"""The [sensor] section."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from runtime import limits
from runtime.errors import InputError, located, suggest
from runtime.model.model import Model
from runtime.scenario.settings import Duration, File, Name, Settings, beside_scenario
from runtime.tables.log import Log, read_log
from runtime.tables.timestamps import TimeUnit
from sensor_node.triggers import Periodic, TriggerSetting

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
    send: Literal["measurement", "estimate"] = "measurement"
    window: int = Field(default=1, ge=1, le=limits.WINDOW)
    ack: bool = False
    retries: int = Field(default=0, ge=0, le=limits.RETRIES)
    retry_after: Duration | None = Field(default=None, ge=limits.SHORTEST_STEP)
    trigger: TriggerSetting = Field(default_factory=Periodic)

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if self.truth and not isinstance(self.source, Path):
            raise InputError("truth needs a log as the source; a simulation knows its own")
        if self.time_unit and not self.time:
            raise InputError("time_unit needs time, the name of the time column")
        if self.window > 1 and self.send == "estimate":
            raise InputError(
                'an estimate already holds every sample; remove window, or set send = "measurement"'
            )
        if self.retries and not self.ack:
            raise InputError("retries needs acknowledgements to tell what was lost; set ack = true")
        if self.retry_after and not self.retries:
            raise InputError("retry_after needs retries; set retries = 1 or more")
        return self

    def check_against(self, model: Model) -> None:
        with located("sensor.trigger"):
            self.trigger.rule(model)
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
