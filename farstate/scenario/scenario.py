"""A whole scenario: every node's section, checked against the others."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from channel_emulator.loss import Bernoulli
from channel_emulator.profile import usual_delay
from channel_emulator.settings import LinkSettings
from channel_emulator.timing import LinkTiming
from estimator_node.estimators import ESTIMATORS
from estimator_node.estimators.smart import SmartSettings
from estimator_node.sinks.rows import DEGREES, columns
from farstate.scenario import consistency, packets
from farstate.scenario.document import Source, open_source
from farstate.scenario.event import ScenarioEvent
from farstate.scenario.sections import ScenarioSettings, SensorTable
from runtime import limits
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK, kind_of, lane, reverse, sensor_of
from runtime.devices.places import Factory, Function, Place, Stream, Udp
from runtime.devices.position import Origin
from runtime.errors import InputError, located, suggest
from runtime.features import Feature, check_together
from runtime.model.model import Model, seen_through
from runtime.model.names import check_distinct
from runtime.settings.section import Own, validate
from runtime.tables.log import Log, on_one_timeline
from runtime.theory.views import View, view_through
from sensor_node.sources.table import log_origin, with_silences

NEEDS_ORIGIN = (
    "sensor.position: the sensor and the estimator must agree on where x and y are 0, so a live source needs "
    "[sensor] origin = [latitude, longitude]; only a log or a fleet of plain devices takes the first fix"
)


@dataclass(frozen=True)
class Recipe:
    """All that a scenario is made from, as plain data that can go to another process."""

    path: Path
    document: Mapping[str, Any]
    speed: float = 1.0
    only_sensor: str | None = None
    stream: str | None = None
    """The name by which a sensor node is known to a fleet."""
    timestamps: bool = False


class Scenario:
    """Files that the scenario names are read when first needed, so a host needs only those its node uses."""

    def __init__(self, recipe: Recipe) -> None:
        if not limits.SLOWEST_SPEED <= recipe.speed <= limits.FASTEST_SPEED:
            span = f"{limits.SLOWEST_SPEED:g} to {limits.FASTEST_SPEED:g}"
            raise InputError(f"--speed: expected {span}, found {recipe.speed:g}")
        self.recipe = recipe
        self.path = recipe.path
        self.worked_out: dict[str, Any] = {}
        """What is slow to derive from it, and does not depend on the seed."""
        with located(self.path):
            self.settings = settings = validate(ScenarioSettings, recipe.document, recipe.path.parent)
            self.model: Model = settings.model.built
            self.control, self.is_bare = settings.control, settings.model.is_bare
            """A bare model has no matrices, so nothing is estimated or predicted."""
            if self.is_bare:
                consistency.check_bare(settings)
                if self.control and "ack" not in self.control.model_fields_set:  # only estimators need them
                    self.control = self.control.model_copy(update={"ack": False})
            self.deadline = settings.deadline or self.model.dt / 2
            self.sensors = _named(settings.sensor)
            self.running = self._choose(recipe.only_sensor)
            """The places of the sensors that a sensor node is to run."""
            entries = [] if self.is_bare else settings.estimator
            if "estimator" not in settings.model_fields_set and any(
                s.send == "estimate" for s in self.sensors
            ):
                entries = [SmartSettings()]
            names = [entry.name or ESTIMATORS.kind_of(entry) for entry in entries]
            self.estimators = dict(zip(names, entries, strict=True))
            check_distinct(names, "estimators")
            check_distinct([*columns(self.model), *DEGREES * bool(self.tracker)], "columns of the estimates")

            consistency.check_sensors(self.model, self.sensors)
            measured = [name for sensor in self.sensors for name in sensor.outputs or self.model.outputs]
            self.measured_model = seen_through(self.model, measured)
            self.features = consistency.features_of(self.measured_model, settings)
            check_together(self.features)
            if Feature.FUSION in self.features:
                consistency.check_fusion(self.model, settings)
            consistency.check_control(self.model, self.control, self.deadline, self.sensors)
            consistency.check_estimators(self.measured_model, self.estimators, self.sensors, self.features)
            if settings.schedule:
                with located("schedule"):
                    consistency.check_schedule(self.model, settings, settings.schedule, self.estimators)
            consistency.check_outputs(settings, names)
            if any(sensor.payload for sensor in self.sensors):
                consistency.check_payload(settings)
            self.packets = self._plan_packets()
            sizes = (self.packets.size(index, largest=True) for index in range(len(self.sensors)))
            consistency.check_sizes(sizes, settings.transport)
            consistency.check_bench(settings, self.sensors, self.links)
            if self.at_ip_level:
                with located('channel.level = "ip"'):
                    consistency.check_ip_level(settings, self.links, recipe.speed)

    @property
    def links(self) -> list[str]:
        """The links that always carry something."""
        names = [
            lane(kind, index)
            for index, sensor in enumerate(self.sensors)
            for kind in ([DATA, DATA_ACK] if sensor.ack or self.settings.schedule else [DATA])
        ]
        if self.control:
            names += [CONTROL, CONTROL_ACK] if self.control.ack else [CONTROL]
        return names

    @property
    def lanes(self) -> list[str]:
        """The links that get ports. They come in pairs, one each way."""
        return [
            link for name in self.links if kind_of(name) in (DATA, CONTROL) for link in (name, reverse(name))
        ]

    def outputs_of(self, index: int) -> list[int]:
        return [row for row, name in enumerate(self.model.outputs) if self.sensors[index].measures(name)]

    def view(self, index: int) -> View | None:
        """A smart sensor among several filters only the part of the state that it sees."""
        if len(self.sensors) == 1 or self.sensors[index].send != "estimate":
            return None
        return view_through(self.model, self.outputs_of(index))

    def sharing(self, index: int) -> list[int]:
        """The places of the sensors that read the same live source as this one, itself included."""
        sensor = self.sensors[index]
        return [
            place
            for place, other in enumerate(self.sensors)
            if other is sensor or sensor.shares_source_with(other)
        ]

    def link_settings(self, link: str) -> LinkSettings:
        own = getattr(self.sensors[sensor_of(link)].channel, kind_of(link), None)
        settings: LinkSettings = own or getattr(self.settings.channel, kind_of(link))
        return settings

    def concerns(self, event: ScenarioEvent, link: str) -> bool:
        kind = kind_of(link)
        return not event.is_fault and (
            not event.link
            or kind in event.link
            or f"{kind}/{self.sensors[sensor_of(link)].name}" in event.link
        )

    def lasting_settings(self, link: str) -> LinkSettings:
        """After the events that never end."""
        settings = self.link_settings(link)
        lasting = [e for e in self.settings.event if e.duration is None and self.concerns(e, link)]
        for event in sorted(lasting, key=lambda event: event.at):
            settings = event.applied_to(settings)
        return LinkSettings(loss=Bernoulli(p=1.0)) if any(event.cut for event in lasting) else settings

    def timing(self, link: str) -> LinkTiming:
        dt, external = self.model.dt, self.control and isinstance(self.control.source, Udp)
        to_act = (dt - self.deadline) / (2 if external else 1)  # an outside controller may use the first half
        slack = {DATA: self.deadline, DATA_ACK: dt, CONTROL: to_act, CONTROL_ACK: self.deadline}
        return LinkTiming(dt, slack[kind_of(link)])

    def usual_delay(self, kind: str, index: int | None = None) -> float:
        """The seconds within which 99% arrive on one sensor's link of a kind, or on the slowest sensor's."""
        links = [lane(kind, place) for place in range(len(self.sensors)) if index in (None, place)]
        return max(usual_delay(self.link_settings(link), self.timing(link)) for link in links)

    @property
    def simulated(self) -> bool:
        return self.sensors[0].simulated

    @property
    def has_devices(self) -> bool:
        """Whether a real device or an outside program takes part."""
        control = self.control
        return any(sensor.live for sensor in self.sensors) or bool(
            control
            and (
                control.actuator
                or isinstance(control.source, Udp)
                or (control.reference and control.reference.live)
            )
        )

    @property
    def has_outside_controller(self) -> bool:
        return self.control is not None and self.control.is_outside

    @property
    def own_code(self) -> list[Place]:
        """Where its plant and its controller come from, if they are the user's."""
        return [each.use for each in (self.settings.plant, self.control) if each and each.use]

    def need_matrices(self, purpose: str) -> None:
        if self.is_bare:
            raise InputError(f"{self.path}: model: A: missing; {purpose} needs a preset, or A, C, Q and R")

    @property
    def has_truth(self) -> bool:
        return self.simulated or any(sensor.truth for sensor in self.sensors)

    @property
    def has_uplinks(self) -> bool:
        """Whether the packets come wrapped in the messages of a network server."""
        return bool(self.sensors[0].payload)

    @property
    def is_one_way(self) -> bool:
        return self.settings.transport.one_way or self.has_uplinks

    @property
    def at_ip_level(self) -> bool:
        return self.settings.channel.level == "ip"

    @property
    def prints_estimates(self) -> bool:
        return any(isinstance(output.to, Stream) for output in self.settings.output)

    @cached_property
    def logs(self) -> dict[int, Log]:
        """The logs that running sensors have as their sources, by the sensor's place."""
        with located("sensor.source"):
            logs = {
                index: self.sensors[index].read_log(source, self.model)
                for index in self.running
                if isinstance(source := self.sensors[index].source, Path)
            }
            aligned = on_one_timeline(list(logs.values()))
            length = max((log.length for log in aligned), default=0)
            return {
                index: with_silences(self.model, self.sensors[index], log, length)
                for index, log in zip(logs, aligned, strict=True)
            }

    @property
    def tracker(self) -> SensorTable | None:
        """The sensor that reads a position, if one does."""
        return next((sensor for sensor in self.sensors if sensor.position), None)

    @cached_property
    def origin(self) -> Origin | None:
        """Of that position, where there is one stream."""
        if not (sensor := self.tracker) or sensor.origin or sensor.simulated:
            return sensor.origin if sensor else None
        if not isinstance(sensor.source, Path):
            raise InputError(NEEDS_ORIGIN)
        log = self.logs.get(self.sensors.index(sensor)) or sensor.read_log(sensor.source, self.model)
        return log_origin(self.model, sensor, log)

    @property
    def steps(self) -> int | None:
        """The length of the run: as asked, but no longer than the logs if there is nothing else."""
        ends = [self.settings.steps]
        if all(isinstance(self.sensors[index].source, Path) for index in self.running):
            ends.append(max(log.length for log in self.logs.values()))
        return min((end for end in ends if end is not None), default=None)

    @property
    def endless(self) -> bool:
        ending = all(isinstance(sensor.source, Path | Stream) for sensor in self.sensors)
        return self.settings.steps is None and not ending

    @property
    def registered_kinds(self) -> list[str]:
        """Those that this program has registered, and no other process knows."""
        sections: list[object] = [
            *self.estimators.values(),
            *(sensor.trigger for sensor in self.sensors),
            self.settings.schedule,
        ]
        return [s.kind for s in sections if isinstance(s, Own) and not isinstance(s.factory, Function)]

    def check_portable(self) -> None:
        for use in (use for use in self.own_code if isinstance(use, Factory)):
            raise InputError(
                f"{use} is known only in this process, and the run is in others; set virtual=True, or "
                "define it at the top of a module that can be imported"
            )
        for kind in self.registered_kinds:
            raise InputError(
                f"the kind {kind!r} is registered in this process, and the run is in others; "
                'run on the virtual clock, or write it as "python:module:name"'
            )

    def check_apart(self) -> None:
        """For nodes that are started by hand, and so share no step 0."""
        if self.packets.are_compact:
            with located(self.path):
                packets.check_apart(self.settings)

    def doubts(self) -> list[str]:
        """Warnings of settings that have no effect."""
        return [
            *consistency.idle_links(self.model, self.settings),
            *consistency.idle_spans(self.model, self.settings),
            *consistency.idle_sensor_keys(self.sensors),
            *self.packets.doubts(),
        ]

    def with_seed(self, seed: int, steps: int | Literal["same"] | None = "same") -> "Scenario":
        """It shares the files that have been read."""
        other = copy.copy(self)
        changes = {"seed": seed} | ({} if steps == "same" else {"steps": steps})
        other.settings = self.settings.model_copy(update=changes)
        other.recipe = replace(self.recipe, document={**self.recipe.document, "seed": seed})
        return other

    def with_first_estimator(self) -> "Scenario":
        """Enough to rehearse its traffic, since only that one feeds a loop or a schedule."""
        other = copy.copy(self)
        other.estimators = dict([next(iter(self.estimators.items()))])
        return other

    def without_rounding(self) -> "Scenario":
        """For readings that never go into a packet."""
        other = copy.copy(self)
        other.packets = replace(self.packets, grids=())
        return other

    def _plan_packets(self) -> packets.Packets:
        model, sensors, transport = self.model, self.sensors, self.settings.transport
        sent = [view.model if view else model for view in map(self.view, range(len(sensors)))]
        tag = packets.compact_tag(model, sensors)
        full = packets.Packets(model, sensors, sent, self.recipe.speed, transport.keyed, tag)
        if transport.packets != "compact":
            return full
        packets.check_compact(model, self.settings)
        return full.compact(self.measured_model, [*map(self.outputs_of, range(len(sensors)))])

    def _choose(self, name: str | None) -> list[int]:
        names = [sensor.name for sensor in self.sensors]
        if name is not None and name not in names:
            raise InputError(f"no sensor {name!r}; {suggest(name, names)}")
        return [index for index in range(len(names)) if name in (None, names[index])]


def load_scenario(
    source: Source,
    *,
    speed: float = 1.0,
    steps: int | None = None,
    seed: int | None = None,
    transport: str | None = None,
    ip: bool = False,
    record: Path | None = None,
    only_sensor: str | None = None,
    default_output: Mapping[str, Any] | None = None,
    stream: str | None = None,
    timestamps: bool = False,
    fleet: bool = False,
    uses: Mapping[str, object] | None = None,
) -> Scenario:
    """Read a scenario, with the command line's settings in place of its own."""
    path, document = open_source(source)
    document |= {key: value for key, value in (("steps", steps), ("seed", seed)) if value is not None}
    if transport is not None and isinstance(document.setdefault("transport", {}), dict):
        document["transport"]["kind"] = transport
    if ip and isinstance(document.setdefault("channel", {}), dict):
        document["channel"]["level"] = "ip"
    if record and isinstance(document.setdefault("recording", {}), dict):
        document["recording"]["to"] = str(record.absolute())
    if default_output is not None:
        document.setdefault("output", dict(default_output))
    for section, use in (uses or {}).items():
        if isinstance(table := document.setdefault(section, {}), dict):
            for key in ("names", "format", "kind", "gain", "constant", "source"):  # of what it replaces
                table.pop(key, None)
            table["use"] = use
            if isinstance(use, Factory) and isinstance(options := table.get("options"), dict):
                bound = getattr(
                    use.make, "keywords", {}
                )  # by functools.partial, which options would override
                table["options"] = {key: value for key, value in options.items() if key not in bound}
    if fleet:
        document.setdefault("fleet", {})
    if stream is not None and not (
        stream.strip() and stream.isprintable() and len(stream.encode()) <= limits.STREAM_NAME
    ):
        raise InputError(
            f"--stream: expected 1 to {limits.STREAM_NAME} bytes of printable text, found {stream[:80]!r}"
        )
    return Scenario(Recipe(path, document, speed, only_sensor, stream, timestamps))


def _named(sensors: list[SensorTable]) -> list[SensorTable]:
    if len(sensors) > 1:
        sensors = [
            sensor
            if "name" in sensor.model_fields_set
            else sensor.model_copy(update={"name": f"sensor{number}"})
            for number, sensor in enumerate(sensors, start=1)
        ]
    check_distinct([sensor.name for sensor in sensors], "sensors")
    return sensors
