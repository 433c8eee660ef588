"""The [fleet] section."""

from typing import Literal

from pydantic import Field

from runtime import limits
from runtime.settings.section import Duration, File, Settings


class FleetSettings(Settings):
    stream: str | None = None
    state: File | None = None
    publish: Literal["step", "change"] = "step"
    max_streams: int = Field(default=20_000, ge=1, le=limits.STREAMS)
    forget_after: Duration | None = Field(default=None, gt=0)
