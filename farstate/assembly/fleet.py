"""Building a fleet's core."""

import copy
import functools
import secrets
from collections.abc import Iterable
from dataclasses import replace

from estimator_node.bank import Bank, Saved
from estimator_node.fleet.core import FleetCore, Plan
from estimator_node.fleet.devices import Devices, Fields
from estimator_node.fleet.nodes import Node
from estimator_node.fleet.settings import FleetSettings
from farstate.assembly.calibration import claims_of
from farstate.assembly.estimator import build_bank
from farstate.assembly.sensor import own_clock
from farstate.assembly.start import Start, station_for
from farstate.scenario.scenario import Scenario
from runtime.devices.formats import VectorReader
from runtime.devices.places import Topic, Udp, topic_pattern
from runtime.errors import InputError, located
from runtime.wire.messages import Data


def device_source(scenario: Scenario) -> Topic | Udp | None:
    """None if the streams are our own sensor nodes."""
    source = scenario.sensors[0].source
    return source if isinstance(source, Topic | Udp) else None


def build_fleet(
    scenario: Scenario,
    now: int,
    saved: Iterable[tuple[str, Saved | None, list[Data]]] = (),
    *,
    tracing: bool = False,
) -> FleetCore:
    settings, model = scenario.settings, scenario.model
    with located(scenario.path):
        _check(scenario)
        template = build_bank(scenario, None, acknowledged=False)
        template.claims = claims_of(scenario)
    estimators = template.estimators.values()
    shared = [
        model,
        template.claims,
        *(each.model for each in estimators),
        *(each.buffer.system for each in estimators),
    ]
    shared += [
        model.x0,
        *(each.buffer.beliefs.P0 for each in estimators),
        *(each.buffer.gains for each in estimators),
    ]

    def make() -> Bank:
        return copy.deepcopy(template, {id(each): each for each in shared})

    station = replace(
        station_for(scenario, Start()), clock=secrets.randbits(31) | 2**31
    )  # no node reads the calendar
    plan = Plan(
        settings.fleet or FleetSettings(),
        model.dt,
        scenario.deadline,
        settings.emit == "arrival",
        make,
        max(each.max_delay for each in estimators),
        next(iter(estimators)).stale_after,
        not any(sensor.trigger.watches_error for sensor in scenario.sensors),
        _devices(scenario),
        station.codec,
        functools.partial(
            Node, station, model.dt, [sensor.ack for sensor in scenario.sensors], settings.transport.one_way
        ),
        settings.steps,
        tracing,
    )
    return FleetCore(plan, now, saved)


def _check(scenario: Scenario) -> None:
    sensor = scenario.sensors[0]
    if scenario.control or scenario.model.inputs:
        raise InputError(
            "a fleet only listens, so it cannot be combined with [control], or with a model that has inputs"
        )
    if device_source(scenario) and len(scenario.sensors) > 1:
        raise InputError("a fleet of plain devices has one [sensor]; a message may hold any of its outputs")
    for key in ("send", "window", "trigger", "keep") if device_source(scenario) else ():
        if key in sensor.model_fields_set and (key, getattr(sensor, key)) != ("send", "measurement"):
            raise InputError(
                f"sensor.{key} is for a sensor node, and this fleet reads its devices itself; remove it"
            )


def _devices(scenario: Scenario) -> Devices | None:
    if not (source := device_source(scenario)):
        return None
    model, sensor, fleet = scenario.model, scenario.sensors[0], scenario.settings.fleet
    outputs = sensor.outputs or model.outputs
    names = [*map(sensor.column, outputs), *sensor.std.values()]
    fields = Fields(
        functools.partial(VectorReader, names, sensor.format, where=sensor.where, decimal=sensor.decimal),
        [*map(model.outputs.index, outputs)],
        [*map(model.outputs.index, sensor.std)],
        len(model.outputs),
        sensor.missing,
        sensor.time,
        own_clock(scenario, sensor),
        fleet.stream if fleet else None,
        topic_pattern(source.name) if isinstance(source, Topic) else None,
    )
    return Devices(fields)
