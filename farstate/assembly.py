"""Building each node's core from a scenario."""

import functools
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from channel_emulator.core import ChannelCore
from channel_emulator.ip import IP_LINKS, IpCore
from channel_emulator.link import HEADER_BYTES, Link
from estimator_node.bank import Bank
from estimator_node.control_loop import ControlLoop
from estimator_node.controller import ExternalInput, table_law
from estimator_node.core import EstimatorCore, Schedule, Sensor
from estimator_node.estimators.buffered import BufferedEstimator
from estimator_node.estimators.smart import SmartEstimator
from estimator_node.gate import Gate
from estimator_node.health import Health
from estimator_node.prober import Prober
from estimator_node.timeline import Timeline
from farstate.conditions import conditions_of, retry_wait
from farstate.recording.tape import Taped
from farstate.scenario import Scenario
from runtime.arrays import Array
from runtime.clocks.steps import StepGrid, nanoseconds
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK, Core, kind_of, reverse
from runtime.devices.formats import write_vector
from runtime.devices.places import Function, Udp
from runtime.errors import InputError, located
from runtime.estimation.estimator import Estimator
from runtime.model.model import seen_through
from runtime.tables.log import Log
from runtime.wire.codec import Codec
from runtime.wire.station import Station
from sensor_node.actuator import Actuator
from sensor_node.core import SensorCore
from sensor_node.group import SensorGroup
from sensor_node.sender import Sender
from sensor_node.sources.live import LiveSource
from sensor_node.sources.simulated import SimulatedPlant, SimulatedSource
from sensor_node.sources.source import Source
from sensor_node.sources.table import TableSource
from sensor_node.unacknowledged import Unacknowledged

SENSOR, CHANNEL, ESTIMATOR = "sensor", "channel", "estimator"

_MIRROR_DELAY = 1000  # steps for which an acknowledgement may be under way


@dataclass(frozen=True)
class Start:
    """When a node starts, and on which clock."""

    time: Callable[[], int] = field(default=lambda: 0)
    """Asked only after the node has read its files, which may take a while."""
    clock: int = 2**31
    together: bool = True
    """All nodes start at this same instant, which is step 0. Otherwise each must find the others."""
    tracing: bool = False
    """Whether to tell of every packet that is sent or heard."""
    taping: bool = False
    """Whether the estimator node tells all that a recording needs."""
    station: Station | None = None
    """In a replay: the one that the recorded node had."""

    @property
    def origin(self) -> int | None:
        return self.time() if self.together else None


def build_sensor(scenario: Scenario, start: Start) -> SensorGroup:
    with located(scenario.path):
        plant = SimulatedPlant(scenario.model, scenario.settings.seed) if scenario.simulated else None
        parts = {
            index: (
                _source(scenario, index, plant),
                build_sender(scenario, index),
                _unacknowledged(scenario, index),
            )
            for index in scenario.running
        }
        steps, grid = scenario.steps, StepGrid(scenario.model.dt, start.time())
        return SensorGroup(
            {
                index: SensorCore(
                    source,
                    sender,
                    _station(scenario, start, index),
                    grid,
                    steps,
                    unacknowledged,
                    None if index else _actuator(scenario),
                    tracing=start.tracing,
                )
                for index, (source, sender, unacknowledged) in parts.items()
            }
        )


def build_sender(scenario: Scenario, index: int = 0) -> Sender:
    """The sensor's filters are the estimator node's, which is why they are handed in from here."""
    sensor = scenario.sensors[index]
    model = seen_through(scenario.model, sensor.outputs or scenario.model.outputs)
    smart, watches = sensor.send == "estimate", sensor.trigger.watches_error
    local = (
        BufferedEstimator(model, max_delay=1) if smart or watches else None
    )  # a live reading may trail its step
    mirror: Estimator | None = None
    if watches:
        mirror = (
            SmartEstimator(model) if smart else BufferedEstimator(model, _MIRROR_DELAY, window=sensor.window)
        )
    return Sender(model, sensor, scenario.settings.seed, local, mirror)


def build_channel(scenario: Scenario, start: Start) -> ChannelCore:
    links, at_ip_level = {}, scenario.at_ip_level
    with located(scenario.path):
        for name in (DATA, DATA_ACK) if at_ip_level else lanes(scenario):
            with located(f"channel.{kind_of(name)}"):
                settings, timing = scenario.link_settings(name), scenario.timing(name)
                links[name] = Link(
                    name,
                    settings,
                    scenario.settings.seed,
                    timing,
                    start.origin,
                    0 if at_ip_level else HEADER_BYTES,
                )
    if at_ip_level:
        return IpCore(dict(zip(IP_LINKS, links.values(), strict=True)), scenario.model.dt)
    return ChannelCore(links, scenario.model.dt)


def build_estimator(scenario: Scenario, start: Start, bank: Bank | None = None) -> Core:
    dt, settings, transport = scenario.model.dt, scenario.settings, scenario.settings.transport
    with located(scenario.path):
        # Started by hand, it cannot know where in their logs the sensors are, unless there is just one.
        source = scenario.sensors[0].source
        knows_the_end = start.together or (
            len(scenario.sensors) == 1 and isinstance(source, Path) and source.exists()
        )
        steps = scenario.steps if knows_the_end else settings.steps
        bank = bank or build_bank(scenario, steps, acknowledged=CONTROL_ACK in scenario.links)
        station, started = start.station or _station(scenario, start), start.time()
        timeline = Timeline(dt, start.clock, start.origin, cautious=scenario.control is not None)
        core = EstimatorCore(
            bank,
            station,
            timeline,
            Schedule(dt, scenario.deadline, settings.emit == "arrival", steps, started),
            [
                Sensor(s.name, s.ack, s.trigger.habit(dt, informed=True).busiest.every)
                for s in scenario.sensors
            ],
            _control_loop(scenario, bank, timeline, station),
            Gate(start.clock, station.session, transport.one_way) if transport.keyed else None,
            None if transport.one_way else Prober(),
            Health(bank.estimators, not any(sensor.trigger.watches_error for sensor in scenario.sensors)),
            tracing=start.tracing,
        )
    facts = {"started": started, "clock": start.clock, "together": start.together, "steps": steps}
    facts |= {"session": station.session, "fingerprint": station.codec.fingerprint}
    return Taped(core, bank, facts) if start.taping else core


BUILDERS: dict[str, Callable[[Scenario, Start], Core]] = {
    SENSOR: build_sensor,
    CHANNEL: build_channel,
    ESTIMATOR: build_estimator,
}


def build_bank(scenario: Scenario, steps: int | None, *, acknowledged: bool) -> Bank:
    estimators, conditions = {}, conditions_of(scenario)
    for name, settings in scenario.estimators.items():
        with located(f"estimator {name!r}"):
            settings.check_length(conditions, steps, acknowledged)
            estimators[name] = settings.build(conditions)
    return Bank(estimators)


def logged_inputs(scenario: Scenario, log: Log) -> Array | None:
    """The inputs that the first sensor's log records. A preset's B may go unused; the user's own may not."""
    names = [scenario.sensors[0].column(name) for name in scenario.model.inputs]
    if not names or (
        scenario.settings.model.preset
        and scenario.settings.model.B is None
        and not any(map(log.table.has, names))
    ):
        return None
    with located("the model has inputs (B), so the log needs a column for each"):
        return log.held(names)


def lanes(scenario: Scenario) -> list[str]:
    """The links that get ports. They come in pairs, one each way."""
    return [
        link for name in scenario.links if kind_of(name) in (DATA, CONTROL) for link in (name, reverse(name))
    ]


def _source(scenario: Scenario, index: int, plant: SimulatedPlant | None) -> Source:
    model, sensor, control = scenario.model, scenario.sensors[index], scenario.control
    if plant:
        return SimulatedSource(plant, model, sensor, tells_truth=index == scenario.running[0])
    if not isinstance(sensor.source, Path):
        return LiveSource(model, sensor, polled=isinstance(sensor.source, Function))
    if control and control.has_feedback:
        raise InputError("control: feedback cannot act on a log; remove it, or simulate the plant")
    log = scenario.logs[index]
    return TableSource(model, sensor, log, None if control or index else logged_inputs(scenario, log))


def _unacknowledged(scenario: Scenario, index: int) -> Unacknowledged | None:
    sensor = scenario.sensors[index]
    wait = nanoseconds(retry_wait(scenario, index)) if sensor.retries else 0
    return Unacknowledged(sensor.retries, wait) if sensor.ack else None


def _actuator(scenario: Scenario) -> Actuator | None:
    control, inputs = scenario.control, scenario.model.inputs
    if control is None:
        return None
    format = "doubles" if isinstance(control.actuator, Function) else control.actuator_format
    encode = None if control.actuator is None else functools.partial(write_vector, format, inputs)
    return Actuator(len(inputs), control.ack, encode)


def _control_loop(scenario: Scenario, bank: Bank, timeline: Timeline, station: Station) -> ControlLoop | None:
    model, control = scenario.model, scenario.control
    if control:
        patience = scenario.timing(CONTROL).slack
        external = ExternalInput(model, control, patience) if isinstance(control.source, Udp) else None
        return ControlLoop(bank, timeline, control.law(model), station, external)
    from_log = model.inputs and isinstance(scenario.sensors[0].source, Path)
    inputs = logged_inputs(scenario, scenario.logs[0]) if from_log else None
    return None if inputs is None else ControlLoop(bank, timeline, table_law(inputs), None, None)


def _station(scenario: Scenario, start: Start, sensor: int = 0) -> Station:
    session = secrets.randbits(32) | 2**31  # always five bytes on the wire, so that byte counts repeat
    codec = Codec(scenario.model, scenario.recipe.speed, scenario.settings.transport.key())
    return Station(codec, session, start.clock, sensor)
