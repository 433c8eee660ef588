"""The [[output]] tables."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from farstate.scenario.recording import Size
from runtime.devices.places import Place, Stream, Topic, Udp, check_topic
from runtime.errors import InputError
from runtime.settings.section import Settings, place_among


class OutputSettings(Settings):
    to: Annotated[Place, place_among(Path, Stream, Udp, Topic)]
    format: Literal["csv", "jsonl"] | None = None
    estimator: str | None = None
    timestamps: bool = False
    max_size: Size | None = None
    keep: int | None = Field(default=None, ge=1)
    discovery: Annotated[str, AfterValidator(check_topic)] | None = None
    unit: dict[str, str] = Field(default_factory=dict)
    device_class: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _format_fits(self) -> Self:
        if self.format == "csv" and isinstance(self.to, Udp | Topic):
            raise InputError("estimates go over UDP and MQTT as JSON; remove format")
        if isinstance(self.to, Topic):
            check_topic(self.to.name)
        if (self.max_size or self.keep) and not isinstance(self.to, Path):
            raise InputError("max_size and keep are for a file; remove them")
        if self.discovery and not isinstance(self.to, Topic):
            raise InputError("discovery is for a topic; remove it")
        if (self.unit or self.device_class) and not self.discovery:
            raise InputError('unit and device_class are for Home Assistant; add discovery = "homeassistant"')
        return self

    @property
    def file_format(self) -> str:
        by_name = isinstance(self.to, Path) and self.to.suffix.lower() in (".jsonl", ".ndjson", ".json")
        return self.format or ("jsonl" if by_name else "csv")
