"""Building each node's core from a scenario."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from channel_emulator.core import ChannelCore
from channel_emulator.link import Link
from estimator_node.bank import Bank
from estimator_node.controller import table_law
from estimator_node.core import EstimatorCore, Schedule
from estimator_node.estimators.buffered import BufferedEstimator, KalmanEstimator
from estimator_node.estimators.smart import SmartEstimator
from estimator_node.timeline import Timeline
from farstate.conditions import conditions_of, retry_wait
from farstate.scenario import Scenario
from runtime.arrays import Array
from runtime.clocks.steps import StepGrid, nanoseconds
from runtime.core import CONTROL, CONTROL_ACK, DATA, REVERSE, Core
from runtime.errors import InputError, located
from runtime.estimation.estimator import Estimator
from runtime.tables.log import Log
from runtime.wire.codec import Codec
from runtime.wire.messages import Data, LocalEstimate, Sample, Samples
from runtime.wire.station import Station
from sensor_node.actuator import Actuator
from sensor_node.core import SensorCore
from sensor_node.sender import Sender
from sensor_node.sources.simulated import SimulatedPlant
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

    @property
    def origin(self) -> int | None:
        return self.time() if self.together else None


def build_sensor(scenario: Scenario, start: Start) -> SensorCore:
    model, sensor, control = scenario.model, scenario.sensor, scenario.control
    with located(scenario.path):
        source: Source
        if scenario.log is None:
            source = SimulatedPlant(model, sensor, scenario.settings.seed)
        elif control and control.has_feedback:
            raise InputError("control: feedback cannot act on a log; remove it, or simulate the plant")
        else:
            inputs = logged_inputs(scenario, scenario.log) if model.inputs and not control else None
            source = TableSource(model, sensor, scenario.log, inputs)
        _check_packet_size(scenario)
        sender, wait = build_sender(scenario), nanoseconds(retry_wait(scenario)) if sensor.retries else 0
        return SensorCore(
            source,
            sender,
            _station(scenario, start),
            StepGrid(model.dt, start.time()),
            scenario.steps,
            Unacknowledged(sensor.retries, wait) if sensor.ack else None,
            Actuator(len(model.inputs), control.ack) if control else None,
        )


def build_sender(scenario: Scenario) -> Sender:
    """The sensor's filters are the estimator node's, which is why they are handed in from here."""
    model, sensor = scenario.measured_model, scenario.sensor
    smart, watches = sensor.send == "estimate", sensor.trigger.watches_error
    mirror: Estimator | None = None
    if watches:
        mirror = (
            SmartEstimator(model) if smart else BufferedEstimator(model, _MIRROR_DELAY, window=sensor.window)
        )
    return Sender(
        model, sensor, scenario.settings.seed, KalmanEstimator(model) if smart or watches else None, mirror
    )


def build_channel(scenario: Scenario, start: Start) -> ChannelCore:
    links = {}
    with located(scenario.path):
        for name in lanes(scenario):
            settings = getattr(scenario.settings.channel, name)
            with located(f"channel.{name}"):
                links[name] = Link(
                    name, settings, scenario.settings.seed, scenario.timing(name), start.origin
                )
    return ChannelCore(links, scenario.model.dt)


def build_estimator(scenario: Scenario, start: Start) -> EstimatorCore:
    dt, settings, source = scenario.model.dt, scenario.settings, scenario.sensor.source
    with located(scenario.path):
        log_is_elsewhere = isinstance(source, Path) and not source.exists()
        steps = settings.steps if log_is_elsewhere and not start.together else scenario.steps
        law = None
        if scenario.control:
            law = scenario.control.law(scenario.model)
        elif scenario.model.inputs and scenario.log:
            inputs = logged_inputs(scenario, scenario.log)
            law = None if inputs is None else table_law(inputs)
        return EstimatorCore(
            build_bank(scenario, steps, acknowledged=CONTROL_ACK in scenario.links),
            _station(scenario, start),
            Timeline(dt, start.clock, start.origin),
            Schedule(dt, scenario.deadline, settings.emit == "arrival", steps),
            start.time(),
            law,
            sends_control=scenario.control is not None,
            acknowledges=scenario.sensor.ack,
        )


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
    """The inputs that a log records. A preset's B may go unused; the user's own may not."""
    names = [scenario.sensor.column(name) for name in scenario.model.inputs]
    if scenario.settings.model.B is None and not any(map(log.table.has, names)):
        return None
    with located("the model has inputs (B), so the log needs a column for each"):
        return log.held(names)


def lanes(scenario: Scenario) -> list[str]:
    """The links that get sockets. They come in pairs, one each way."""
    forward = [link for link in (DATA, CONTROL) if link in scenario.links]
    return [link for name in forward for link in (name, REVERSE[name])]


def _station(scenario: Scenario, start: Start) -> Station:
    session = secrets.randbits(32) | 2**31  # always five bytes on the wire, so that byte counts repeat
    return Station(Codec(scenario.model, scenario.recipe.speed), session, start.clock)


def _check_packet_size(scenario: Scenario) -> None:
    late = 2**32  # a step and a time that take the most bytes
    model, sensor = scenario.model, scenario.sensor
    y = np.array([0.0 if sensor.measures(output) else np.nan for output in model.outputs])
    message: Data = Samples(tuple(Sample(late - age, 0, y) for age in reversed(range(sensor.window))))
    if sensor.send == "estimate":
        message = LocalEstimate(late, model.x0, model.P0)
    size = len(_station(scenario, Start()).send(DATA, message, late * 1000)[1].payload) + 8
    allowed = scenario.settings.transport.max_datagram
    if size > allowed:
        raise InputError(
            f"a packet may take {size:,} bytes, and transport.max_datagram is {allowed:,}; send less, or "
            "raise that and accept that IP will split packets"
        )
