"""The [sensor] section."""

import re
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, model_validator

from runtime import limits
from runtime.devices.formats import Format
from runtime.devices.frozen import Noise
from runtime.devices.places import Function, Place, Serial, Stream, Topic, Udp, real_place
from runtime.devices.position import LATITUDE, LONGITUDE, OUTPUTS, Origin
from runtime.devices.screen import Screen
from runtime.errors import InputError, located, suggest
from runtime.model.model import Model
from runtime.model.names import check_distinct
from runtime.settings.section import Duration, File, Name, Settings, beside_scenario, place_among
from runtime.tables.cells import DecimalMark
from runtime.tables.dates import DateOrder
from runtime.tables.log import Layout, Log, placed
from runtime.tables.reader import read_table
from runtime.tables.table import Table
from runtime.tables.timestamps import TimeUnit, time_column
from runtime.tables.zones import zone_named
from sensor_node.triggers import Periodic, TriggerSetting

SIMULATE = "simulate"
_DAY, _LEAST_HOLD = 86_400, 100  # seconds, and steps: the longer is the usual max_silence


def _truth(value: Any, info: ValidationInfo) -> Path | dict[str, str]:
    if not isinstance(value, dict):
        return beside_scenario(value, info)
    if not value or not all(isinstance(field, str) for field in value.values()):
        raise InputError(
            f'expected a field for each state, as in {{ angle = "true_angle" }}, found {value!r}'
        )
    return value


def _texts(given: Any) -> list[str]:
    values = given if isinstance(given, list) else [given]
    if not values or not all(isinstance(value, str | int | float) for value in values):
        raise InputError(
            'expected a value, or a list of them; put a name with dots in quotes, as in { "a.b" = 1 }'
        )
    return [str(value).lower() if isinstance(value, bool) else str(value) for value in values]


def _is_two_numbers(given: Any) -> bool:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    return is_pair and all(type(each) in (int, float) for each in given)


def _range(given: Any) -> tuple[float, float]:
    if not (_is_two_numbers(given) and given[0] < given[1]):
        raise InputError(f"expected the least and the most, as in [0, 1000] or [0, inf]; found {given!r}")
    return float(given[0]), float(given[1])


def _origin(given: Any) -> Origin:
    if isinstance(given, dict) and given.keys() == set(Origin._fields):
        given = [given[key] for key in Origin._fields]
    if not (_is_two_numbers(given) and abs(given[0]) <= 90 and abs(given[1]) <= 360):
        raise InputError(f"expected a latitude and a longitude, as in [52.37, 4.9]; found {given!r}")
    return Origin(*map(float, given))


class PositionSettings(Settings):
    latitude: str = "latitude"
    longitude: str = "longitude"


class Energy(Settings):
    """Joules for each packet and each byte of payload that is sent, and watts all the time."""

    packet: float = Field(default=0.0, ge=0)
    byte: float = Field(default=0.0, ge=0)
    idle: float = Field(default=0.0, ge=0)

    def of(self, packets: float, size: float, seconds: float) -> float:
        return self.packet * packets + self.byte * size + self.idle * seconds


class SensorSettings(Settings):
    name: Name = "sensor"
    outputs: list[str] | None = Field(default=None, min_length=1)
    source: Annotated[str | Place, place_among(Path, Stream, Serial, Udp, Function, Topic, also=SIMULATE)] = (
        SIMULATE
    )
    format: Format | None = None
    payload: str | None = Field(default=None, min_length=1)
    time: str | None = None
    time_unit: TimeUnit | None = None
    time_zone: Annotated[tzinfo, PlainValidator(zone_named)] | None = None
    date_order: DateOrder | None = None
    clock: Name | None = None
    latency: Duration = Field(default=0.0, ge=0)
    header: list[str] = Field(default_factory=list)
    sheet: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    where: dict[str, Annotated[list[str], BeforeValidator(_texts)]] = Field(default_factory=dict)
    std: dict[str, str] = Field(default_factory=dict)
    keep: File | None = None
    decimal: DecimalMark | None = None
    missing: Annotated[
        list[float], BeforeValidator(lambda given: given if isinstance(given, list) else [given])
    ] = Field(default_factory=list)
    valid: dict[str, Annotated[tuple[float, float], PlainValidator(_range)]] = Field(default_factory=dict)
    position: PositionSettings | None = None
    origin: Annotated[Origin, PlainValidator(_origin)] | None = None
    report: Literal["sample", "change"] = "sample"
    max_silence: Duration | None = Field(default=None, gt=0)
    truth: Annotated[Path | dict[str, str], PlainValidator(_truth)] | None = None
    send: Literal["measurement", "estimate"] = "measurement"
    window: int = Field(default=1, ge=1, le=limits.WINDOW)
    ack: bool = False
    retries: int = Field(default=0, ge=0, le=limits.RETRIES)
    retry_after: Duration | None = Field(default=None, ge=limits.SHORTEST_STEP)
    trigger: TriggerSetting = Field(default_factory=Periodic)
    energy: Energy | None = None

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        if isinstance(self.truth, Path) and not isinstance(self.source, Path):
            raise InputError(
                "truth needs a log as the source, to line up with; for fields of live readings, write "
                '{ state = "field" }'
            )
        if self.keep and self.keep == self.source:
            raise InputError("keep names the log that is being read; name another file")
        if (self.header or self.sheet) and self.live:
            raise InputError("header and sheet are for a log, and not for a live source; remove them")
        if self.origin and not self.position:
            raise InputError("origin needs position, which names the latitude and the longitude")
        if self.position and self.columns.keys() & OUTPUTS:
            raise InputError("position already gives x and y; remove them from columns")
        if self.max_silence and self.report != "change":
            raise InputError('max_silence is for report = "change"; a trigger takes its own, in steps')
        if self.truth and self.simulated:
            raise InputError("a simulated plant tells its own truth; remove truth")
        if (
            self.format
            and not isinstance(self.source, Udp | Topic)
            and not (self.live and self.format in ("text", "json"))
        ):
            raise InputError(f'format = "{self.format}" does not apply to this source; remove it')
        if self.outputs:
            check_distinct(self.outputs, "outputs")
        for key in ("time_unit", "time_zone", "date_order", "clock"):
            if getattr(self, key) and not self.time:
                raise InputError(f"{key} needs time, the name of the time column")
        if self.window > 1 and self.send == "estimate":
            raise InputError(
                'an estimate already holds every sample; remove window, or set send = "measurement"'
            )
        if self.retries and not self.ack:
            raise InputError("retries needs acknowledgements to tell what was lost; set ack = true")
        if self.retry_after and not self.retries:
            raise InputError("retry_after needs retries; set retries = 1 or more")
        return self

    @property
    def simulated(self) -> bool:
        return self.source == SIMULATE

    @property
    def live(self) -> bool:
        return not isinstance(self.source, str | Path)

    @property
    def is_backdated(self) -> bool:
        """Whether a live reading may belong to a step long before it comes."""
        return self.live and bool(self.time or self.latency) and not self.payload

    @property
    def names_its_values(self) -> bool:
        """Whether the keys say that its messages have named fields, so that bare numbers are no reading."""
        return bool(self.columns or self.time or self.position) and self.format in (None, "json")

    @property
    def truth_fields(self) -> dict[str, str]:
        return self.truth if isinstance(self.truth, dict) else {}

    def check_against(self, model: Model) -> None:
        with located("sensor.trigger"):
            self.trigger.check(model)
        if self.position and not (
            {*OUTPUTS} <= {*(self.outputs or model.outputs)}
            and (not model.measurement or {*OUTPUTS} <= {*model.states})
        ):
            raise InputError(
                'sensor.position: it gives the outputs x (east) and y (north); set outputs = ["x", "y"], '
                "and with a measurement function have states of those names too"
            )
        for key, names, known in (
            ("outputs", self.outputs or (), model.outputs),
            ("columns", self.columns, model.outputs + model.inputs),
            ("std", self.std, self.outputs or model.outputs),
            ("valid", self.valid, self.outputs or model.outputs),
            ("truth", self.truth_fields, model.states + model.targets),
        ):
            for name in names:
                if name not in known:
                    raise InputError(f"sensor.{key}: the model has no {name!r}; {suggest(name, known)}")

    def doubts(self) -> list[str]:
        pattern = f"{LATITUDE.pattern}|{LONGITUDE.pattern}"
        named = [name for name in self.std if re.fullmatch(pattern, self.column(name), re.IGNORECASE)]
        if self.position or not named:
            return []
        return [
            f"the deviation of {named[0]} is taken to be in degrees, as its readings are; if it is in "
            "metres, use [sensor] position, which makes the readings metres too"
        ]

    def shares_source_with(self, other: "SensorSettings") -> bool:
        """Whether both read one stream of messages. A file or a function can serve each on its own."""
        mine, theirs = self.source, other.source
        streams = Stream | Serial | Udp | Topic
        return (
            isinstance(mine, streams)
            and isinstance(theirs, streams)
            and real_place(mine) == real_place(theirs)
        )

    def shares_clock_with(self, other: "SensorSettings") -> bool:
        """Unless they say, one stream of messages is one device, if `where` does not part it."""
        if self.clock or other.clock:
            return self.clock == other.clock
        return self.shares_source_with(other) and self.where == other.where

    def measures(self, output: str) -> bool:
        return self.outputs is None or output in self.outputs

    def column(self, name: str) -> str:
        if self.position and name in OUTPUTS:
            return self.position.longitude if name == OUTPUTS[0] else self.position.latitude
        return self.columns.get(name, name)

    def fix_places(self, model: Model) -> list[int]:
        """Those of the outputs that are read as longitude and latitude, if any are."""
        return [*map(model.outputs.index, OUTPUTS)] if self.position else []

    def screen(self, model: Model) -> Screen:
        return Screen(self.missing, {model.outputs.index(name): each for name, each in self.valid.items()})

    def holds_for(self, dt: float) -> int:
        """The steps for which silence means the same value."""
        if self.report != "change":
            return 0
        return (
            max(round(self.max_silence / dt), 1) if self.max_silence else max(round(_DAY / dt), _LEAST_HOLD)
        )

    def noises(self, model: Model) -> list[Noise]:
        """Of the outputs whose readings are not expected to repeat."""
        return [
            Noise(name, place, float(model.R[place, place]), float(model.resolution[place]))
            for place, name in enumerate(model.outputs)
            if self.measures(name) and self.report != "change"
        ]

    def read_table(self, path: Path, model: Model) -> Table:
        return read_table(path, [*map(self.column, self.outputs or model.outputs)], self.header, self.sheet)

    def read_log(self, path: Path, model: Model, table: Table | None = None) -> Log:
        """`table` is a part of the file that has already been read."""
        readings = [*map(self.column, self.outputs or model.outputs)]
        others = [*map(self.column, model.inputs), *self.std.values(), *self.truth_fields.values()]
        layout = Layout(
            self.time,
            self.time_unit,
            self.date_order,
            self.decimal,
            self.where,
            readings,
            others,
            self.time_zone,
        )
        is_separate_truth = path == self.truth and path != self.source
        if is_separate_truth:
            layout = replace(
                layout, where={}, readings=[*model.states, *model.targets], others=readings + others
            )
        elif path == self.truth:
            layout = replace(layout, others=[*others, *model.states, *model.targets])
        if table is None:
            form = () if is_separate_truth else (self.header, self.sheet)
            table = read_table(path, layout.readings, *form)
        if is_separate_truth and self.time and not table.has(self.time):  # another instrument wrote it
            layout = replace(layout, time=time_column(table) or self.time, unit=None)
        return placed(table, model.dt, layout)
