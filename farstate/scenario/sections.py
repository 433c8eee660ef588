"""The sections of a scenario file. Each is defined beside this file, or by the node that reads it."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from channel_emulator.settings import ChannelSettings, SensorLinks
from estimator_node.control.settings import ControlSettings
from estimator_node.estimators import EstimatorSetting
from estimator_node.estimators.buffered import BufferedSettings
from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.fleet.settings import FleetSettings
from estimator_node.scheduling.settings import ScheduleSetting
from farstate.scenario.event import ScenarioEvent
from farstate.scenario.expect import Expectation
from farstate.scenario.model import ModelSettings
from farstate.scenario.output import OutputSettings
from farstate.scenario.process import ProcessSettings
from farstate.scenario.recording import RecordingSettings
from farstate.scenario.transport import TransportSettings
from runtime import limits
from runtime.errors import InputError
from runtime.settings.section import Duration, Settings, one_or_many
from sensor_node.plants.settings import PlantSettings
from sensor_node.settings import SensorSettings


class SensorTable(SensorSettings):
    channel: SensorLinks = Field(default_factory=SensorLinks)


class ScenarioSettings(Settings):
    seed: int = Field(default=0, ge=0)
    steps: int | None = Field(default=None, ge=1)
    deadline: Duration | None = Field(default=None, gt=0)
    emit: Literal["deadline", "arrival"] = "deadline"
    model: ModelSettings
    sensor: Annotated[list[SensorTable], BeforeValidator(one_or_many)] = Field(
        default_factory=lambda: [SensorTable()]
    )
    channel: ChannelSettings = Field(default_factory=ChannelSettings)
    control: ControlSettings | None = None
    schedule: ScheduleSetting | None = None
    fleet: FleetSettings | None = None
    plant: PlantSettings | None = None
    event: Annotated[list[ScenarioEvent], BeforeValidator(one_or_many)] = Field(
        default_factory=list, max_length=limits.EVENTS
    )
    expect: Annotated[list[Expectation], BeforeValidator(one_or_many)] = Field(
        default_factory=list, max_length=limits.EVENTS
    )
    transport: TransportSettings = Field(default_factory=TransportSettings)
    estimator: Annotated[list[EstimatorSetting], BeforeValidator(one_or_many)] = Field(
        default_factory=lambda: list[EstimatorSettings]([BufferedSettings()])
    )
    process: ProcessSettings = Field(default_factory=ProcessSettings)
    recording: RecordingSettings = Field(default_factory=RecordingSettings)
    output: Annotated[list[OutputSettings], BeforeValidator(one_or_many)] = Field(default_factory=list)

    @model_validator(mode="after")
    def _counts(self) -> Self:
        for key, most in (("sensor", limits.SENSORS), ("estimator", limits.DIMENSION)):
            if not 1 <= len(getattr(self, key)) <= most:
                raise InputError(f"{key}: expected from 1 to {most}, found {len(getattr(self, key))}")
        return self
