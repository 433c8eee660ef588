"""Building the sensor node."""

import functools
import math
import time
from pathlib import Path

from estimator_node.estimators.buffered import BufferedEstimator
from estimator_node.estimators.smart import SmartEstimator
from farstate.assembly.conditions import conditions_of, retry_wait
from farstate.assembly.loop import ack_history
from farstate.assembly.start import Start, station_for
from farstate.scenario.scenario import NEEDS_ORIGIN, Scenario
from runtime.arrays import Array
from runtime.clocks.steps import SECOND, StepGrid, nanoseconds
from runtime.devices.formats import write_vector
from runtime.devices.own_clock import Dating, OwnClock
from runtime.devices.own_object import OwnObject
from runtime.devices.places import Function
from runtime.devices.stamps import StampReader
from runtime.errors import InputError, located
from runtime.estimation.estimator import Estimator
from runtime.model.model import seen_through
from runtime.randomness import stream, uniforms
from runtime.tables.log import Log
from runtime.tables.table import named_unit
from sensor_node.actuator import Actuator, Rules
from sensor_node.core import SensorCore
from sensor_node.faults import Fault, Faults
from sensor_node.group import SensorGroup
from sensor_node.permission import Permission
from sensor_node.plants.model import SimulatedPlant
from sensor_node.plants.plant import OwnPlant, Plant
from sensor_node.sender import Sender
from sensor_node.settings import SensorSettings
from sensor_node.sources.live import LiveSource
from sensor_node.sources.simulated import SimulatedSource
from sensor_node.sources.source import Source
from sensor_node.sources.table import TableSource
from sensor_node.unacknowledged import Unacknowledged

_MIRROR_DELAY = 1000  # steps for which an acknowledgement may be under way


def build_sensor(scenario: Scenario, start: Start) -> SensorGroup:
    with located(scenario.path):
        plant, clocks = _plant(scenario, start), _clocks(scenario)
        parts = {
            index: (
                _source(scenario, index, plant, clocks.get(index)),
                build_sender(scenario, index),
                _unacknowledged(scenario, index),
            )
            for index in scenario.running
        }
        steps, grid = (
            scenario.settings.steps if start.plant else scenario.steps,
            StepGrid(scenario.model.dt, start.time()),
        )
        return SensorGroup(
            {
                index: SensorCore(
                    source,
                    sender,
                    station_for(scenario, start, index),
                    grid,
                    steps,
                    unacknowledged,
                    None if index else _actuator(scenario, start),
                    faults=_faults(scenario, index),
                    tracing=start.tracing,
                    keeps=start.tells_readings
                    or (bool(scenario.sensors[index].keep) and not start.rehearsal),
                )
                for index, (source, sender, unacknowledged) in parts.items()
            },
            {index: scenario.sharing(index) for index in scenario.running},
            plant,
        )


def build_sender(scenario: Scenario, index: int = 0) -> Sender:
    """The sensor's filters are the estimator node's, which is why they are handed in from here."""
    sensor = scenario.sensors[index]
    model = seen_through(scenario.model, sensor.outputs or scenario.model.outputs)
    view = scenario.view(index)
    seen = view.model if view else model
    smart, watches = sensor.send == "estimate", sensor.trigger.watches_error
    local = (
        BufferedEstimator(seen, _reach(scenario) if sensor.is_backdated else 1) if smart or watches else None
    )  # a live reading may trail its step
    mirror: Estimator | None = None
    if watches:
        mirror = (
            SmartEstimator(seen) if smart else BufferedEstimator(model, _MIRROR_DELAY, window=sensor.window)
        )
    seed, schedule, permission = scenario.settings.seed, scenario.settings.schedule, None
    if schedule:
        luck = uniforms(stream(seed, "joining", sensor.name))
        permission = Permission(index, len(scenario.sensors), schedule.slots, luck)
    sender = Sender(model, sensor, seed, local, mirror, view, index, permission)
    if scenario.packets.are_compact:
        sender.as_received = functools.partial(scenario.packets.compact_codec(None).rounded, index)
    return sender


def dating_of(scenario: Scenario, sensor: SensorSettings) -> Dating:
    dt, unit = scenario.model.dt, sensor.time_unit or named_unit(sensor.time or "")
    return Dating(
        StampReader(unit, sensor.date_order, sensor.time_zone),
        nanoseconds(dt),
        nanoseconds(dt * max(_reach(scenario), 10)),
        nanoseconds(sensor.latency),
        time.localtime().tm_gmtoff * SECOND,
    )


def _clocks(scenario: Scenario) -> dict[int, OwnClock]:
    """For the running sensors whose live readings have times of their own."""
    sensors = scenario.sensors
    clocks = {
        index: OwnClock(dating_of(scenario, sensors[index]))
        for index in scenario.running
        if sensors[index].live and sensors[index].time
    }
    for index, clock in clocks.items():
        clock.peers = [
            other
            for place, other in clocks.items()
            if place != index and sensors[index].shares_clock_with(sensors[place])
        ]
    return clocks


def _reach(scenario: Scenario) -> int:
    return max(settings.delay(conditions_of(scenario)) for settings in scenario.estimators.values())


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


def _plant(scenario: Scenario, start: Start) -> Plant | None:
    model, own, seed = scenario.model, scenario.settings.plant, scenario.settings.seed
    if start.plant or not scenario.simulated:
        return start.plant
    if not own and scenario.is_bare:
        raise InputError("model: A: missing; give [plant] or a sensor's source, or matrices to simulate")
    make = own.maker(model, seed) if own else None
    if not (own and make) or start.dry:
        return SimulatedPlant(model, seed)
    guarded = OwnObject(
        f"the plant {own.label}", "plant", make, ("measure", "advance"), own.timeout, start.guard
    )
    return OwnPlant(guarded, model)


def _source(scenario: Scenario, index: int, plant: Plant | None, clock: OwnClock | None) -> Source:
    model, sensor, control = scenario.model, scenario.sensors[index], scenario.control
    if plant:
        return SimulatedSource(plant, model, sensor, tells_truth=index == scenario.running[0])
    if not isinstance(sensor.source, Path):
        if sensor.payload:
            raise InputError(
                "sensor.payload: the device is the sensor node, so start only `farstate estimator` or "
                '`farstate fleet`; to try the scenario without it, set source = "simulate"'
            )
        if sensor.position and not sensor.origin:
            raise InputError(NEEDS_ORIGIN)
        sharing = [scenario.sensors[other] for other in scenario.sharing(index)]
        return LiveSource(
            model,
            sensor,
            sharing,
            polled=isinstance(sensor.source, Function),
            clock=clock,
            calendar=time.time_ns,
        )
    if control and control.has_feedback:
        raise InputError("control: feedback cannot act on a log; remove it, or simulate the plant")
    log = scenario.logs[index]
    return TableSource(model, sensor, log, None if control or index else logged_inputs(scenario, log))


def _faults(scenario: Scenario, index: int) -> tuple[Faults | None, Faults | None]:
    """Those of this sensor's outputs, and of the inputs if it drives the plant."""
    model, of_outputs, of_inputs = scenario.model, list[Fault](), list[Fault]()
    for number, event in enumerate(scenario.settings.event, start=1):
        if not event.is_fault:
            continue
        first, end = (time / model.dt - 0.5 for time in event.span(model.dt))
        noise = stream(scenario.settings.seed, "fault", str(number))
        effects = first, end, event.stuck, event.scale, event.bias, event.noise, event.missing, noise
        if event.output and scenario.sensors[index].measures(event.output):
            of_outputs.append(Fault(model.outputs.index(event.output), *effects))
        elif event.input and not index:
            of_inputs.append(Fault(model.inputs.index(event.input), *effects))
    return Faults(of_outputs, math.nan) if of_outputs else None, Faults(of_inputs, 0.0) if of_inputs else None


def _unacknowledged(scenario: Scenario, index: int) -> Unacknowledged | None:
    sensor = scenario.sensors[index]
    wait = nanoseconds(retry_wait(scenario, index)) if sensor.retries else 0
    return Unacknowledged(sensor.retries, wait) if sensor.ack else None


def _actuator(scenario: Scenario, start: Start) -> Actuator | None:
    control, inputs = scenario.control, scenario.model.inputs
    if control is None:
        return None
    format = "doubles" if isinstance(control.actuator, Function) else control.actuator_format
    encode = (
        None
        if control.actuator is None or start.rehearsal
        else functools.partial(write_vector, format, inputs)
    )
    history = ack_history(scenario) if control.plans(scenario.model) else None
    rules = Rules(*control.bounds(scenario.model), control.holds, control.lag, history, control.plays_newest)
    return Actuator(rules, control.ack, encode)
