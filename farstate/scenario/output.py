"""The [[output]] tables."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import model_validator

from runtime.devices.places import Place, Stream, Topic, Udp
from runtime.errors import InputError
from runtime.settings.section import Settings, place_among


class OutputSettings(Settings):
    to: Annotated[Place, place_among(Path, Stream, Udp, Topic)]
    format: Literal["csv", "jsonl"] | None = None
    estimator: str | None = None

    @model_validator(mode="after")
    def _format_fits(self) -> Self:
        if self.format == "csv" and isinstance(self.to, Udp | Topic):
            raise InputError("estimates go over UDP and MQTT as JSON; remove format")
        return self

    @property
    def file_format(self) -> str:
        by_name = isinstance(self.to, Path) and self.to.suffix.lower() in (".jsonl", ".ndjson", ".json")
        return self.format or ("jsonl" if by_name else "csv")
