"""The keys with which [plant] and [control] name code of the user's own."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from runtime.devices.places import Factory, Function, Place, Udp
from runtime.errors import InputError
from runtime.settings.section import Duration, Settings, place_among

Use = Annotated[Place, place_among(Function, Path, Udp, Factory)]


class UseSettings(Settings):
    use: Use | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    names: dict[str, str] = Field(default_factory=dict)
    timeout: Duration = Field(default=10.0, gt=0, le=86_400)

    def check_use(self) -> None:
        if isinstance(self.use, Path) and self.use.suffix.lower() != ".fmu":
            raise InputError(
                'use: expected "python:module:factory", an .fmu file or "udp://host:port", found '
                f"{self.use.name!r}"
            )
        for key, kinds, what in (
            ("names", Path, "an FMU"),
            ("format", Udp, "a program"),
            ("options", Path | Function | Factory, "Python or an FMU"),
        ):
            if key in self.model_fields_set and not isinstance(self.use, kinds):
                raise InputError(f"{key} is only for {what}; remove it")

    @property
    def label(self) -> str:
        if isinstance(self.use, Udp):
            return f"udp://{self.use.address}"
        return self.use.name if isinstance(self.use, Path) else str(self.use)
