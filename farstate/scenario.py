"""A whole scenario: every node's section, checked against the others."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from channel_emulator.settings import ChannelSettings, LinkSettings
from channel_emulator.timing import LinkTiming
from estimator_node.controller import ControlSettings
from estimator_node.estimators import ESTIMATORS, EstimatorSetting
from estimator_node.estimators.buffered import BufferedSettings
from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.estimators.smart import SmartSettings
from estimator_node.sinks.rows import columns
from runtime import limits
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK
from runtime.errors import InputError, located
from runtime.model.model import Model, seen_through
from runtime.model.names import check_distinct
from runtime.scenario.document import read_document
from runtime.scenario.model import ModelSettings
from runtime.scenario.settings import Duration, Settings, one_or_many, validate
from runtime.scenario.transport import TransportSettings
from runtime.tables.log import Log
from sensor_node.settings import SensorSettings


class ScenarioSettings(Settings):
    seed: int = Field(default=0, ge=0)
    steps: int | None = Field(default=None, ge=1)
    deadline: Duration | None = Field(default=None, gt=0)
    emit: Literal["deadline", "arrival"] = "deadline"
    model: ModelSettings
    sensor: Annotated[list[SensorSettings], BeforeValidator(one_or_many)] = Field(
        default_factory=lambda: [SensorSettings()]
    )
    channel: ChannelSettings = Field(default_factory=ChannelSettings)
    control: ControlSettings | None = None
    transport: TransportSettings = Field(default_factory=TransportSettings)
    estimator: Annotated[list[EstimatorSetting], BeforeValidator(one_or_many)] = Field(
        default_factory=lambda: list[EstimatorSettings]([BufferedSettings()])
    )

    @model_validator(mode="after")
    def _counts(self) -> Self:
        if len(self.sensor) != 1:
            raise InputError(f"sensor: expected one sensor, found {len(self.sensor)}")
        if not 1 <= len(self.estimator) <= limits.DIMENSION:
            raise InputError(f"estimator: expected from 1 to {limits.DIMENSION}, found {len(self.estimator)}")
        return self


@dataclass(frozen=True)
class Recipe:
    """All that a scenario is made from, as plain data that can go to another process."""

    path: Path
    document: Mapping[str, Any]
    speed: float = 1.0


class Scenario:
    """Files that the scenario names are read when first needed, so a host needs only those its node uses."""

    def __init__(self, recipe: Recipe) -> None:
        if not limits.SLOWEST_SPEED <= recipe.speed <= limits.FASTEST_SPEED:
            span = f"{limits.SLOWEST_SPEED:g} to {limits.FASTEST_SPEED:g}"
            raise InputError(f"--speed: expected {span}, found {recipe.speed:g}")
        self.recipe = recipe
        self.path = recipe.path
        with located(self.path):
            self.settings = validate(ScenarioSettings, recipe.document, recipe.path.parent)
            self.model: Model = self.settings.model.built
            self.sensor = self.settings.sensor[0]
            self.control = self.settings.control
            self.deadline = self.settings.deadline or self.model.dt / 2
            entries = self.settings.estimator
            if "estimator" not in self.settings.model_fields_set and self.sensor.send == "estimate":
                entries = [SmartSettings()]
            names = [entry.name or ESTIMATORS.kind_of(entry) for entry in entries]
            self.estimators = dict(zip(names, entries, strict=True))
            check_distinct(names, "estimators")
            check_distinct(columns(self.model), "columns of the estimates")
            self.sensor.check_against(self.model)
            self.measured_model = seen_through(self.model, self.sensor.outputs or self.model.outputs)
            self._check_control()
            self._check_estimators()

    @property
    def links(self) -> dict[str, LinkSettings]:
        """The links that carry anything."""
        names = [DATA, DATA_ACK] if self.sensor.ack else [DATA]
        if self.control:
            names += [CONTROL, CONTROL_ACK] if self.control.ack else [CONTROL]
        return {name: getattr(self.settings.channel, name) for name in names}

    def timing(self, link: str) -> LinkTiming:
        dt = self.model.dt
        slack = {DATA: self.deadline, DATA_ACK: dt, CONTROL: dt - self.deadline, CONTROL_ACK: self.deadline}
        return LinkTiming(dt, slack[link])

    @cached_property
    def log(self) -> Log | None:
        """The sensor's log, if that is its source."""
        source = self.sensor.source
        with located("sensor.source"):
            return self.sensor.read_log(source, self.model) if isinstance(source, Path) else None

    @property
    def steps(self) -> int | None:
        """The length of the run: as asked, but no longer than the log."""
        ends = [self.settings.steps, self.log.length if self.log else None]
        return min((end for end in ends if end is not None), default=None)

    def _check_estimators(self) -> None:
        send = self.sensor.send
        for name, settings in self.estimators.items():
            with located(f"estimator {name!r}"):
                if settings.takes != send:
                    fitting = next(kind for kind, entry in ESTIMATORS.kinds.items() if entry.takes == send)
                    raise InputError(
                        f"{ESTIMATORS.kind_of(settings)} cannot use the {send}s that the sensor sends; "
                        f'set [sensor] send = "{settings.takes}", or use kind = "{fitting}"'
                    )
                settings.check(self.measured_model, self.sensor.window)

    def _check_control(self) -> None:
        if self.control is None:
            return
        if not self.model.inputs:
            raise InputError("control: the model has no inputs; give it B, or remove [control]")
        if self.deadline >= self.model.dt:
            raise InputError(
                f"deadline: expected less than dt = {self.model.dt:g} s, so that an input can arrive "
                f"before the next step; found {self.deadline:g} s"
            )


def load_scenario(
    path: Path,
    *,
    speed: float = 1.0,
    steps: int | None = None,
    seed: int | None = None,
    transport: str | None = None,
) -> Scenario:
    """Read a scenario, with the command line's settings in place of its own."""
    document = read_document(path)
    document |= {key: value for key, value in (("steps", steps), ("seed", seed)) if value is not None}
    if transport is not None and isinstance(document.setdefault("transport", {}), dict):
        document["transport"]["kind"] = transport
    return Scenario(Recipe(path, document, speed))
