"""The fates of packets on a real link, to be replayed."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from channel_emulator.fitting.measured import Measured
from runtime.arrays import Array
from runtime.settings.section import File, Settings
from runtime.tables.timestamps import TimeUnit


class Trace(Settings):
    """Packet i gets the fate of the trace's packet i. After the last comes the first."""

    path: File
    column: str | None = None
    unit: TimeUnit | None = None
    scale: float = Field(default=1.0, gt=0, le=1e6)
    start: Literal["first", "random"] = "first"

    @model_validator(mode="wrap")
    @classmethod
    def _bare_path(cls, value: Any, handler: Any) -> Any:
        return handler({"path": value} if isinstance(value, str) else value)

    @cached_property
    def measured(self) -> Measured:
        from channel_emulator.fitting.files import read_measured

        return read_measured(self.path, self.column, self.unit)

    @cached_property
    def delays(self) -> Array:
        """Seconds, with infinity for a lost packet. One that was not timed has no delay."""
        return np.where(np.isnan(self.measured.delays), 0.0, self.measured.delays * self.scale)
