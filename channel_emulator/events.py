"""[[event]]: changes to the links at set times."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from channel_emulator.settings import Added, LinkSettings
from runtime.core import Event
from runtime.errors import InputError
from runtime.settings.section import Duration

_DELAYS = ("delay", "arrival", "trace")


class EventSettings(LinkSettings):
    """Its keys of a link replace the link's own, for packets that are sent while it lasts."""

    at: Duration
    duration: Duration | None = Field(default=None, gt=0)
    link: (
        Annotated[
            list[str],
            BeforeValidator(lambda names: [names] if isinstance(names, str) else names),
            Field(min_length=1),
        ]
        | None
    ) = None
    cut: bool = False
    add: Added | None = None

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        self.check_links()
        return self

    def check_links(self) -> None:
        if fixed := self.keys & {"shared", "slots"}:
            raise InputError(f"{min(fixed)} cannot change during a run")
        if self.cut == bool(self.keys or self.add):
            raise InputError("expected either cut = true, or keys of a link such as netem, or add")

    @property
    def keys(self) -> set[str]:
        return self.model_fields_set & LinkSettings.model_fields.keys()

    def span(self, dt: float | None) -> tuple[float, float]:
        """Its start and its end in seconds. With a `dt`, each is that of the first step at or after it."""
        start, end = self.at, self.at + (self.duration or math.inf)
        return (start, end) if dt is None else (on_a_step(start, dt), on_a_step(end, dt))

    def applied_to(self, settings: LinkSettings) -> LinkSettings:
        changes = dict.fromkeys(_DELAYS if self.keys & {*_DELAYS} else ())
        return settings.model_copy(update=changes | {key: getattr(self, key) for key in self.keys})


def on_a_step(seconds: float, dt: float) -> float:
    return seconds if seconds == math.inf else math.ceil(seconds / dt - 1e-6) * dt


@dataclass(frozen=True)
class Scripted(Event):
    """An event has begun or ended."""

    time: float
    number: int
    """Its place among the events, from 1."""
    begins: bool


class Turn(NamedTuple):
    """From now on, the links that it concerns have these settings, are cut or not, and have this added."""

    news: Scripted
    links: dict[str, tuple[LinkSettings, bool, list[Added]]]


Kind = TypeVar("Kind", bound=EventSettings)


def script(
    events: Sequence[Kind],
    links: Mapping[str, LinkSettings],
    concerns: Callable[[Kind, str], bool],
    dt: float | None,
) -> list[Turn]:
    """In order of time. Where events overlap, one that began later wins."""
    edges = sorted(
        (time, begins, place)
        for place, event in enumerate(events)
        for time, begins in zip(event.span(dt), (True, False), strict=True)
    )
    turns, lasting = [], list[int]()
    for time, begins, place in edges:
        start, end = events[place].span(dt)
        if time == math.inf or start == end:  # it never ends, or holds no step
            continue
        lasting = [*lasting, place] if begins else [other for other in lasting if other != place]
        changed = {}
        for name, settings in links.items():
            if concerns(events[place], name):
                active = [events[other] for other in lasting if concerns(events[other], name)]
                for event in active:
                    settings = event.applied_to(settings)
                changed[name] = (
                    settings,
                    any(event.cut for event in active),
                    [each.add for each in active if each.add],
                )
        turns.append(Turn(Scripted(time, place + 1, begins), changed))
    return turns
