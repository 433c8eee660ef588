"""Building the estimator node."""

from dataclasses import replace
from pathlib import Path

from estimator_node.admission import Admission, Lobby
from estimator_node.bank import Bank
from estimator_node.control_loop import ControlLoop
from estimator_node.controller import ExternalInput, table_law
from estimator_node.core import EstimatorCore
from estimator_node.gate import Gate
from estimator_node.health import Health
from estimator_node.replies import Prober, Replies
from estimator_node.report import EstimatorReport
from estimator_node.stream import Schedule, Sensor, Stream
from estimator_node.tape import Facts, Taped
from estimator_node.timeline import Timeline
from estimator_node.tracing import trace
from farstate.assembly.conditions import conditions_of
from farstate.assembly.sensor import logged_inputs
from farstate.assembly.start import Start, station_for
from farstate.scenario.scenario import Scenario
from runtime.core import (
    CONTROL,
    CONTROL_ACK,
    Core,
)
from runtime.devices.places import Udp
from runtime.errors import located
from runtime.wire.station import Station


def build_estimator(scenario: Scenario, start: Start, bank: Bank | None = None) -> Core[EstimatorReport]:
    dt, settings, transport = scenario.model.dt, scenario.settings, scenario.settings.transport
    with located(scenario.path):
        # Started by hand, it cannot know where in their logs the sensors are, unless there is just one.
        source = scenario.sensors[0].source
        knows_the_end = start.together or (
            len(scenario.sensors) == 1 and isinstance(source, Path) and source.exists()
        )
        steps = scenario.steps if knows_the_end else settings.steps
        bank = bank or build_bank(scenario, steps, acknowledged=CONTROL_ACK in scenario.links)
        station, started = start.station or station_for(scenario, start), start.time()
        timeline = Timeline(dt, start.clock, start.origin, cautious=scenario.control is not None)
        control = _control_loop(scenario, bank, timeline, station)
        stream = Stream(
            bank,
            timeline,
            Schedule(dt, scenario.deadline, settings.emit == "arrival", steps, started, start.resumes),
            [
                Sensor(s.name, s.ack, s.trigger.habit(dt, informed=True).busiest.every, s.retries > 0)
                for s in scenario.sensors
            ],
            Health(bank.estimators, not any(sensor.trigger.watches_error for sensor in scenario.sensors)),
            control.act if control else None,
        )
    gate = Gate(start.clock, station.session, transport.one_way) if transport.keyed else None
    waits = start.resumes and not transport.one_way and any(sensor.retries for sensor in scenario.sensors)
    core = EstimatorCore(
        Admission(
            station.codec, len(scenario.sensors), gate, Lobby(start.clock, station.session) if waits else None
        ),
        stream,
        Replies(
            station, [sensor.ack for sensor in scenario.sensors], None if transport.one_way else Prober()
        ),
        control,
        trace if start.tracing else None,
    )
    facts = Facts(
        started=started,
        clock=start.clock,
        together=start.together,
        steps=steps,
        session=station.session,
        fingerprint=station.codec.fingerprint,
        resumes=start.resumes,
    )
    return Taped(core, bank, facts) if start.taping else core


def build_bank(
    scenario: Scenario, steps: int | None, *, acknowledged: bool, covering_delay: int | None = None
) -> Bank:
    """`covering_delay` takes the place of the scenario's own."""
    estimators, conditions = {}, conditions_of(scenario)
    conditions = replace(conditions, covering_delay=covering_delay or conditions.covering_delay)
    for name, settings in scenario.estimators.items():
        with located(f"estimator {name!r}"):
            settings.check_length(conditions, steps, acknowledged)
            estimators[name] = settings.build(conditions)
    return Bank(estimators)


def _control_loop(scenario: Scenario, bank: Bank, timeline: Timeline, station: Station) -> ControlLoop | None:
    model, control = scenario.model, scenario.control
    if control:
        patience = scenario.timing(CONTROL).slack
        external = ExternalInput(model, control, patience) if isinstance(control.source, Udp) else None
        return ControlLoop(bank, timeline, control.law(model), station, external)
    from_log = model.inputs and isinstance(scenario.sensors[0].source, Path)
    inputs = logged_inputs(scenario, scenario.logs[0]) if from_log else None
    return None if inputs is None else ControlLoop(bank, timeline, table_law(inputs), None, None)
