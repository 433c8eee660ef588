"""The [schedule] table."""

import numbers
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, PlainValidator

from estimator_node.scheduling.outlook import Outlook
from runtime import limits
from runtime.errors import InputError, RunError
from runtime.model.model import Model
from runtime.rota import rota
from runtime.settings.section import Own, Registry, Settings

Rule = Callable[[Outlook], Sequence[int]]
"""Gives the places of the sensors that may send."""


class ScheduleSettings(Settings):
    slots: int = Field(default=1, ge=1, le=limits.SENSORS)
    lead: int | None = Field(default=None, ge=1, le=limits.LEAD)
    """Steps from a decision to the step that it is for."""

    is_fair: ClassVar[bool] = True
    """Whether every sensor's turn is sure to come round."""

    @abstractmethod
    def rule(self, model: Model) -> Rule: ...


class RoundRobin(ScheduleSettings):
    def rule(self, model: Model) -> Rule:
        return lambda seen: rota(seen.step, len(seen.sensors), seen.slots)


class MaxAge(ScheduleSettings):
    def rule(self, model: Model) -> Rule:
        return lambda seen: np.argsort(-seen.age, kind="stable")[: seen.slots].tolist()


class MaxError(ScheduleSettings):
    is_fair: ClassVar[bool] = False

    def rule(self, model: Model) -> Rule:
        def choose(seen: Outlook) -> list[int]:
            chosen: list[int] = []
            for _ in range(seen.slots):
                benefit = seen.benefit(chosen)
                benefit[chosen] = -np.inf
                chosen.append(int(np.lexsort((seen.age, benefit))[-1]))
            return chosen

        return choose


class OwnSchedule(Own, ScheduleSettings):
    is_fair: ClassVar[bool] = False

    def rule(self, model: Model) -> Rule:
        if not callable(rule := self.make(model)):
            raise InputError(f"{self.kind} must return a function of (seen), found {type(rule).__name__}")

        def choose(seen: Outlook) -> list[int]:
            try:
                answer = rule(seen)
            except Exception as error:
                raise RunError(
                    f"{self.kind} raised {type(error).__name__} at step {seen.step}: {error}"
                ) from error
            is_several = isinstance(answer, Iterable) and not isinstance(answer, str)
            given = [] if answer is None else [*answer] if is_several else [answer]
            places = [_place(each, seen.sensors) for each in given]
            if -1 in places or len({*places}) > seen.slots:
                raise RunError(
                    f"{self.kind} must return the names or places of at most {seen.slots} of the sensors; "
                    f"found {answer!r} at step {seen.step}"
                )
            return [*dict.fromkeys(places)]

        return choose


def _place(given: object, names: Sequence[str]) -> int:
    if isinstance(given, str):
        return names.index(given) if given in names else -1
    is_whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    return int(str(given)) if is_whole and given in range(len(names)) else -1


SCHEDULES = Registry[ScheduleSettings](
    {"round-robin": RoundRobin, "max-age": MaxAge, "max-error": MaxError},
    default="round-robin",
    own=OwnSchedule,
)
ScheduleSetting = Annotated[ScheduleSettings, PlainValidator(SCHEDULES.parse)]
