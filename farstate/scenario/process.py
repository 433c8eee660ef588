"""The [process] section: asking the system to run a node promptly."""

import os
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from runtime.errors import InputError
from runtime.settings.section import Settings

Role = Literal["sensor", "channel", "estimator"]


class ProcessSettings(Settings):
    cpu: dict[Role, Annotated[int, Field(ge=0, lt=1024)]] = Field(default_factory=dict)
    priority: int | None = Field(default=None, ge=1, le=99)
    spin: list[Role] = Field(default_factory=list)
    """Nodes that never sleep. With a core to itself, such a node answers sooner."""

    @model_validator(mode="after")
    def _leaves_the_machine_usable(self) -> Self:
        if self.spin and self.priority:
            raise InputError("a node that spins at real-time priority starves everything else; keep one")
        return self

    def apply(self, role: str) -> list[str]:
        """For the calling thread, and any that it starts. Says what the system would not grant."""
        refusals = []
        for cpu in (cpu for node, cpu in self.cpu.items() if node == role):
            try:
                os.sched_setaffinity(0, {cpu})
            except (OSError, AttributeError):
                refusals.append(f"the {role} node cannot be pinned to CPU {cpu}, and runs on any")
        if self.priority is not None:
            try:
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(self.priority))
            except (OSError, AttributeError):
                refusals.append(
                    "real-time priority was refused; on Linux it needs `ulimit -r` or LimitRTPRIO"
                )
        return refusals
