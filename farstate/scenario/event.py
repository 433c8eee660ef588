"""The [[event]] tables of a scenario, which may be faults of a sensor or of an actuator too."""

from typing import Self

from pydantic import Field, model_validator

from channel_emulator.events import EventSettings
from runtime.errors import InputError

_EFFECTS = ("stuck", "bias", "scale", "noise", "missing")


class ScenarioEvent(EventSettings):
    output: str | None = None
    input: str | None = None
    stuck: bool = False
    bias: float = 0.0
    scale: float = 1.0
    noise: float = Field(default=0.0, ge=0)
    missing: bool = False

    @property
    def is_fault(self) -> bool:
        return self.output is not None or self.input is not None

    @property
    def effects(self) -> list[str]:
        return [key for key in _EFFECTS if key in self.model_fields_set and getattr(self, key) is not False]

    @property
    def words(self) -> str:
        """For a mark in a figure."""
        if not self.is_fault:
            return "cut" if self.cut else "event"
        return f"{self.output or self.input} {', '.join(self.effects)}"

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not self.is_fault:
            for key in self.effects:
                raise InputError(f"{key} is a fault of a sensor or an actuator; name its output or input")
            self.check_links()
        elif (self.output and self.input) or self.link or self.keys or self.cut or self.add:
            raise InputError("an event is of links, of one output or of one input; write one for each")
        elif not self.effects or (self.missing and len(self.effects) > 1):
            raise InputError("expected missing = true, or any of stuck = true, bias, scale and noise")
        return self
