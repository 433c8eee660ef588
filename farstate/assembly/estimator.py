"""Building the estimator node."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from estimator_node.admission import Admission, Lobby
from estimator_node.bank import Bank
from estimator_node.control.inputs import Inputs
from estimator_node.control.loop import ControlLoop
from estimator_node.control.outside import OutsideController
from estimator_node.control.planner import Law, Planner
from estimator_node.control.reference import Reference
from estimator_node.core import EstimatorCore
from estimator_node.counting import Counting
from estimator_node.estimators.settings import Conditions
from estimator_node.gate import gate_for
from estimator_node.health import Health
from estimator_node.latest import Latest
from estimator_node.replies import Prober, Replies
from estimator_node.report import EstimatorReport
from estimator_node.scheduling.granting import Granting
from estimator_node.stream import Schedule, Sensor, Stream
from estimator_node.tape import Facts, Taped
from estimator_node.timeline import Timeline
from estimator_node.tracing import trace
from farstate.assembly.conditions import conditions_of
from farstate.assembly.controller import own_controller
from farstate.assembly.loop import cut_chances, loop_of, single_inputs
from farstate.assembly.sensor import logged_inputs
from farstate.assembly.start import Start, station_for
from farstate.scenario.scenario import Scenario
from runtime import limits
from runtime.clocks.steps import nanoseconds
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK, Core
from runtime.devices.places import Function, Udp
from runtime.errors import located
from runtime.estimation.ledger import Ledger
from runtime.theory.link import LossChain
from runtime.theory.playback import Playback
from runtime.wire.station import Station

_MOSTLY = 0.9  # of an outside controller's inputs are in time for the step that it is given a prediction of


def build_estimator(scenario: Scenario, start: Start, bank: Bank | None = None) -> Core[EstimatorReport]:
    dt, settings, one_way = scenario.model.dt, scenario.settings, scenario.is_one_way
    with located(scenario.path):
        # Started by hand, it cannot know where in their logs the sensors are, unless there is just one.
        source = scenario.sensors[0].source
        knows_the_end = start.together or (
            len(scenario.sensors) == 1 and isinstance(source, Path) and source.exists()
        )
        steps = scenario.steps if knows_the_end and not start.plant else settings.steps
        bank = bank or build_bank(scenario, steps, acknowledged=CONTROL_ACK in scenario.links)
        bank.claims = start.claims
        station, started = start.station or station_for(scenario, start), start.time()
        counting = counting_of(scenario, start)()
        timeline = Timeline(
            dt, start.clock, start.origin, cautious=scenario.control is not None, fixed=counting.by_arrival
        )
        latest = Latest(scenario.model) if scenario.control and scenario.control.use else None
        control = _control_loop(scenario, start, bank, timeline, station, latest)
        if control:
            control.recorded = start.recorded_plans
        judges_noise = not any(sensor.trigger.watches_error for sensor in scenario.sensors)
        stream = Stream(
            bank,
            timeline,
            Schedule(dt, scenario.deadline, settings.emit == "arrival", steps, started, start.legacy),
            [
                Sensor(s.name, s.ack, s.trigger.habit(dt, informed=True).busiest.every, s.retries > 0)
                for s in scenario.sensors
            ],
            Health(bank.estimators, judges_noise) if bank.estimators else None,
            control.act if control else None,
        )
    stream.resumed, stream.latest = start.resumed, latest
    if control and scenario.model.D.any():
        stream.foretell = lambda step: stream.bank.command(step, control.recorded_input(step))
    waits = not start.legacy and not one_way and any(sensor.retries for sensor in scenario.sensors)
    lobby = Lobby(start.clock, station.session) if waits and not scenario.packets.are_compact else None
    replies = Replies(station, [sensor.ack for sensor in scenario.sensors], None if one_way else Prober())
    core = EstimatorCore(
        Admission(station.codec, len(scenario.sensors), counting, gate_for(station, one_way), lobby),
        stream,
        replies,
        control,
        trace if start.tracing else None,
        None if start.station else _granting(scenario, bank, replies),  # a replay has its packets already
    )
    facts = Facts(
        started=started,
        clock=start.clock,
        together=start.together,
        steps=steps,
        session=station.session,
        fingerprint=station.codec.fingerprint,
        legacy=start.legacy,
    )
    return Taped(core, facts) if start.taping else core


def build_bank(
    scenario: Scenario, steps: int | None, *, acknowledged: bool, covering_delay: int | None = None
) -> Bank:
    """`covering_delay` takes the place of the scenario's own."""
    if scenario.is_bare:
        return Bank({}, scenario.model)
    estimators, conditions = {}, conditions_of(scenario)
    conditions = replace(conditions, covering_delay=covering_delay or conditions.covering_delay)
    for name, settings in scenario.estimators.items():
        with located(f"estimator {name!r}"):
            settings.check_length(conditions, steps, acknowledged)
            estimators[name] = settings.build(conditions)
        if settings.stale_after is None and conditions.alone:
            estimators[name].buffer.freshness.allow(_silences(scenario, conditions))
    return Bank(estimators)


def counting_of(scenario: Scenario, start: Start) -> Callable[[], Counting]:
    """For senders that have no clock of their own."""
    dt, origin = scenario.model.dt, start.origin
    if origin is not None:
        return functools.partial(Counting, dt, 0, (start.clock, origin))
    latency = nanoseconds(scenario.sensors[0].latency) if scenario.has_uplinks else None
    return functools.partial(Counting, dt, nanoseconds(scenario.usual_delay(DATA)), latency=latency)


def _granting(scenario: Scenario, bank: Bank, replies: Replies) -> Granting | None:
    if not (schedule := scenario.settings.schedule):
        return None
    conditions = conditions_of(scenario)
    with located(scenario.path), located("schedule"):
        back = scenario.usual_delay(DATA_ACK)
        lead = schedule.lead or int(
            min((scenario.deadline + back) / scenario.model.dt + 1 + 1e-9, limits.LEAD)
        )
        return Granting(
            schedule.rule(scenario.model),
            next(iter(bank.estimators.values())),
            conditions.speakers,
            replies,
            slots=schedule.slots,
            lead=lead,
            delay=max(traffic.link.delay_quantile(0.9) for _, traffic in conditions.alone),
        )


def _silences(scenario: Scenario, conditions: Conditions) -> NDArray[np.int64]:
    """For each output, by how many steps its sensor's usual silence is longer than the busiest one's."""
    silences = [traffic.habit.silence - conditions.traffic.habit.silence for _, traffic in conditions.alone]
    pairs = [*zip(scenario.sensors, silences, strict=True)]
    return np.array(
        [
            min((steps for sensor, steps in pairs if sensor.measures(name)), default=0)
            for name in scenario.model.outputs
        ]
    )


def _control_loop(
    scenario: Scenario, start: Start, bank: Bank, timeline: Timeline, station: Station, latest: Latest | None
) -> ControlLoop | None:
    model, control, estimators = scenario.model, scenario.control, list(bank.estimators.values())
    reach = max((estimator.max_delay + estimator.window for estimator in estimators), default=0)
    if control is None:
        from_log = model.inputs and not start.plant and isinstance(scenario.sensors[0].source, Path)
        if (
            rows := logged_inputs(scenario, scenario.logs[0]) if from_log else None
        ) is None and start.recorded_plans is None:
            return None
        m, perfect = len(model.inputs), Playback.of_single_inputs(LossChain.independent(0.0))
        ledger = Ledger(perfect, np.zeros(m), False, reach)
        law = Law(
            np.zeros(model.B.T.shape),
            np.zeros((m, 0)),
            np.zeros((1, m)) if rows is None else rows,
            np.full(m, -np.inf),
            np.full(m, np.inf),
        )
        inputs = Inputs(estimators, ledger, lag=0, plans=False, in_doubt=False, cut_chances=())
        return (
            ControlLoop(Planner(model, law, Reference(None, model), ledger, 0), inputs, timeline, None)
            if m
            else None
        )
    loop, chances = loop_of(scenario), [] if start.legacy or scenario.is_bare else cut_chances(scenario)
    playback = loop.playback
    rest = np.clip(0.0, loop.law.least, loop.law.most)
    ledger = Ledger(playback, rest, control.holds, reach + control.lag + len(chances))
    # Single inputs that are lost independently, or never acknowledged, go by their chance of arriving.
    in_doubt = not playback.certain and (loop.plans or (bool(chances) and single_inputs(scenario).bursty))
    outside = None
    if isinstance(control.source, Udp) and not start.rehearsal:
        lead = int(np.searchsorted(playback.arrival, _MOSTLY * playback.arrival[-1]))
        length, lead = (1, 0) if control.plays_newest else (playback.horizon - lead, lead)
        outside = OutsideController(model, control, scenario.timing(CONTROL).slack, length, lead)
    reference = Reference(control.reference, model)
    return ControlLoop(
        Planner(model, loop.law, reference, ledger, control.lag, single=control.plays_newest),
        Inputs(estimators, ledger, lag=control.lag, plans=loop.plans, in_doubt=in_doubt, cut_chances=chances),
        timeline,
        station,
        outside,
        own=own_controller(scenario, start, reference.names, latest) if latest else None,
        polls_reference=not start.rehearsal
        and isinstance(control.reference and control.reference.live, Function),
    )
