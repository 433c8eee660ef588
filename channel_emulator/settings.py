"""The [channel] section: one table for each link."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from channel_emulator.delay import DelaySetting
from channel_emulator.loss import LossSetting
from channel_emulator.netem import parse_netem
from channel_emulator.trace import Trace
from runtime import limits
from runtime.errors import InputError, located
from runtime.settings.section import Duration, Probability, Settings
from runtime.theory.link import LinkProfile
from runtime.units import bits_per_second


class LinkSettings(Settings):
    netem: str | None = None
    loss: LossSetting | None = None
    per: Literal["packet", "step"] = "packet"
    delay: DelaySetting | None = None
    arrival: list[float] | None = Field(default=None, max_length=limits.MAX_DELAY + 1)
    trace: Trace | None = None
    duplicate: Probability = 0.0
    corrupt: Probability = 0.0
    rate: Annotated[float, BeforeValidator(bits_per_second)] | None = None
    limit: int = Field(default=1000, ge=1, le=1_000_000)
    shared: bool = False
    """Whether all sensors go through one link: one queue, one rate and one loss chain."""
    slots: int | None = Field(default=None, ge=1, le=1_000_000)
    """If more packets than this enter in one step, they collide."""

    @model_validator(mode="before")
    @classmethod
    def _expand_netem(cls, table: Any) -> Any:
        if not isinstance(table, dict) or not isinstance(table.get("netem"), str):
            return table
        with located("netem"):
            options = parse_netem(table["netem"])
        if twice := options.keys() & table.keys():
            raise InputError(f"{min(twice)} is given both as a key and in netem; keep one")
        return table | options

    @model_validator(mode="after")
    def _one_source_of_delay(self) -> Self:
        given = [key for key in ("delay", "arrival", "trace") if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} both set the delay; keep one")
        if self.arrival is not None:
            LinkProfile.from_arrival(self.arrival)
        return self


class Added(Settings):
    """On top of whatever a link does."""

    delay: Duration = 0.0
    jitter: Duration = 0.0
    """A further delay, which is uniform from 0 to this."""
    loss: Probability = 0.0


class ChannelSettings(Settings):
    level: Literal["message", "ip"] = "message"
    """What is lost and delayed: farstate's own packets, or the IP packets that carry them."""
    data: LinkSettings = Field(default_factory=LinkSettings)
    data_ack: LinkSettings = Field(default_factory=LinkSettings)
    control: LinkSettings = Field(default_factory=LinkSettings)
    control_ack: LinkSettings = Field(default_factory=LinkSettings)


class SensorLinks(Settings):
    """One sensor's own links, in place of those in [channel]."""

    data: LinkSettings | None = None
    data_ack: LinkSettings | None = None
