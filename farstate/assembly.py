"""Building each node's core from a scenario."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from channel_emulator.core import ChannelCore
from channel_emulator.link import Link
from estimator_node.bank import Bank
from estimator_node.controller import ControlLaw, table_law
from estimator_node.core import EstimatorCore, Schedule
from estimator_node.timeline import Timeline
from farstate.scenario import Scenario
from runtime.clocks.steps import StepGrid
from runtime.core import CONTROL, DATA, REVERSE, Core
from runtime.errors import InputError, located
from runtime.tables.log import Log
from runtime.wire.codec import Codec
from runtime.wire.messages import Sample, Samples
from runtime.wire.station import Station
from sensor_node.actuator import Actuator
from sensor_node.core import SensorCore
from sensor_node.sources.simulated import SimulatedPlant
from sensor_node.sources.source import Source
from sensor_node.sources.table import TableSource

SENSOR, CHANNEL, ESTIMATOR = "sensor", "channel", "estimator"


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
    model, control = scenario.model, scenario.control
    with located(scenario.path):
        source: Source
        if scenario.log is None:
            source = SimulatedPlant(model, scenario.sensor, scenario.settings.seed)
        elif control and control.has_feedback:
            raise InputError("control: feedback cannot act on a log; remove it, or simulate the plant")
        else:
            source = TableSource(model, scenario.sensor, scenario.log)
        _check_packet_size(scenario)
        return SensorCore(
            source,
            _station(scenario, start),
            StepGrid(model.dt, start.time()),
            scenario.steps,
            Actuator(len(model.inputs)) if control else None,
            acknowledge_control=bool(control and control.ack),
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
            law = logged_inputs(scenario, scenario.log)
        return EstimatorCore(
            build_bank(scenario),
            _station(scenario, start),
            Timeline(dt, start.clock, start.origin),
            Schedule(dt, scenario.deadline, settings.emit == "arrival", steps),
            start.time(),
            law,
            sends_control=scenario.control is not None,
        )


BUILDERS: dict[str, Callable[[Scenario, Start], Core]] = {
    SENSOR: build_sensor,
    CHANNEL: build_channel,
    ESTIMATOR: build_estimator,
}


def build_bank(scenario: Scenario) -> Bank:
    estimators = {}
    for name, settings in scenario.estimators.items():
        with located(f"estimator {name!r}"):
            estimators[name] = settings.build(scenario)
    return Bank(estimators)


def logged_inputs(scenario: Scenario, log: Log) -> ControlLaw | None:
    """The inputs that a log records. A preset's B may go unused; the user's own may not."""
    names = [scenario.sensor.column(name) for name in scenario.model.inputs]
    if scenario.settings.model.B is None and not any(map(log.table.has, names)):
        return None
    with located("the model has inputs (B), so the log needs a column for each"):
        return table_law(log.held(names))


def lanes(scenario: Scenario) -> list[str]:
    """The links that get sockets. They come in pairs, one each way."""
    forward = [link for link in (DATA, CONTROL) if link in scenario.links]
    return [link for name in forward for link in (name, REVERSE[name])]


def _station(scenario: Scenario, start: Start) -> Station:
    session = secrets.randbits(32) | 2**31  # always five bytes on the wire, so that byte counts repeat
    return Station(Codec(scenario.model, scenario.recipe.speed), session, start.clock)


def _check_packet_size(scenario: Scenario) -> None:
    late = 2**32  # a step and a time that take the most bytes
    message = Samples((Sample(late, 0, np.zeros(len(scenario.model.outputs))),))
    size = len(_station(scenario, Start()).send(DATA, message, late * 1000)[1].payload) + 8
    allowed = scenario.settings.transport.max_datagram
    if size > allowed:
        raise InputError(
            f"a packet may take {size:,} bytes, and transport.max_datagram is {allowed:,}; send less, or "
            "raise that and accept that IP will split packets"
        )
