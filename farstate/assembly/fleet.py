"""Building a fleet's core."""

import functools
import secrets
from collections.abc import Iterable
from dataclasses import replace

from estimator_node.fleet.core import FleetCore
from estimator_node.fleet.devices import Devices, Fields
from estimator_node.fleet.member import Kept
from estimator_node.fleet.nodes import Node, Nodes
from estimator_node.fleet.roster import Roster
from estimator_node.fleet.settings import FleetSettings
from estimator_node.fleet.template import Template
from estimator_node.stream import Schedule
from farstate.assembly.calibration import claims_of
from farstate.assembly.estimator import build_bank, counting_of
from farstate.assembly.sensor import dating_of
from farstate.assembly.start import Start, station_for
from farstate.scenario.scenario import Scenario
from runtime.devices.formats import VectorReader
from runtime.devices.places import Topic, Udp, topic_pattern
from runtime.errors import InputError, located
from runtime.features import Feature, check_together


def device_source(scenario: Scenario) -> Topic | Udp | None:
    """None if the streams are our own sensor nodes, or our firmware."""
    sensor = scenario.sensors[0]
    return sensor.source if isinstance(sensor.source, Topic | Udp) and not sensor.payload else None


def build_fleet(
    scenario: Scenario,
    now: int,
    saved: Iterable[tuple[str, Kept]] = (),
    *,
    tracing: bool = False,
) -> FleetCore:
    settings, dt, source = scenario.settings, scenario.model.dt, device_source(scenario)
    with located(scenario.path):
        _check(scenario)
        bank = build_bank(scenario, None, acknowledged=False)
        bank.claims = claims_of(scenario)
    template = Template(bank, not any(sensor.trigger.watches_error for sensor in scenario.sensors))
    fleet = settings.fleet or FleetSettings()
    roster = Roster(template, fleet, dt, tracing=tracing)
    senders = Devices(roster, _fields(scenario, source), dt) if source else _nodes(scenario, roster)
    schedule = Schedule(dt, scenario.deadline, settings.emit == "arrival", settings.steps, now)
    return FleetCore(roster, senders, schedule, fleet, saved)


def _check(scenario: Scenario) -> None:
    sensor = scenario.sensors[0]
    check_together(scenario.features | {Feature.FLEET})
    if scenario.model.inputs:
        raise InputError("a fleet only listens, so its model cannot have inputs")
    if device_source(scenario) and len(scenario.sensors) > 1:
        raise InputError("a fleet of plain devices has one [sensor]; a message may hold any of its outputs")
    for key in ("send", "window", "trigger", "keep") if device_source(scenario) else ():
        if key in sensor.model_fields_set and (key, getattr(sensor, key)) != ("send", "measurement"):
            raise InputError(
                f"sensor.{key} is for a sensor node, and this fleet reads its devices itself; remove it"
            )


def _nodes(scenario: Scenario, roster: Roster) -> Nodes:
    clock = secrets.randbits(31) | 2**31  # of its own, since no node reads the calendar
    station = replace(station_for(scenario, Start()), clock=clock)
    acks = [sensor.ack for sensor in scenario.sensors]
    one_way, counting = scenario.is_one_way, counting_of(scenario, Start(together=False))
    return Nodes(roster, station.codec, lambda: Node(station, scenario.model.dt, acks, one_way, counting()))


def _fields(scenario: Scenario, source: Topic | Udp) -> Fields:
    model, sensor, fleet = scenario.model, scenario.sensors[0], scenario.settings.fleet
    outputs = sensor.outputs or model.outputs
    names = [*map(sensor.column, outputs), *sensor.std.values()]
    return Fields(
        functools.partial(
            VectorReader,
            names,
            sensor.format,
            where=sensor.where,
            decimal=sensor.decimal,
            by_name=sensor.names_its_values,
            guesses=False,
            others=[*sensor.std.values()],
        ),
        [*map(model.outputs.index, outputs)],
        [*map(model.outputs.index, sensor.std)],
        len(model.outputs),
        sensor.screen(model),
        sensor.fix_places(model),
        sensor.origin,
        sensor.noises(model),
        sensor.holds_for(model.dt),
        sensor.time,
        dating_of(scenario, sensor),
        fleet.stream if fleet else None,
        topic_pattern(source.name) if isinstance(source, Topic) else None,
    )
