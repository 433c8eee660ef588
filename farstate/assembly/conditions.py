"""From a scenario's links, trigger and controller to the statistics that estimators are designed for."""

import math
from dataclasses import replace

import numpy as np

from channel_emulator.profile import Crowding, crowding, profile
from estimator_node.estimators.settings import Conditions, Speaker
from farstate.assembly.loop import ack_delays, cut_chances, loop_of, single_inputs
from farstate.scenario.packets import as_received
from farstate.scenario.scenario import Scenario
from runtime.core import CONTROL_ACK, DATA, DATA_ACK, kind_of, lane, reverse
from runtime.errors import located
from runtime.model.model import seen_through
from runtime.rota import PATIENCE, turns
from runtime.theory.link import LinkProfile, LossChain
from runtime.theory.traffic import Habit, Traffic, all_at_once


def conditions_of(scenario: Scenario) -> Conditions:
    grids = scenario.packets.grids
    control, model = scenario.control, as_received(scenario.measured_model.full, grids)
    each = [_traffic(scenario, index) for index in range(len(scenario.sensors))]
    alone = [seen_through(model, sensor.outputs or model.outputs) for sensor in scenario.sensors]

    lost_inputs = single_inputs(scenario) if model.inputs else LossChain.independent(0.0)
    plans = control is not None and control.plans(model)
    certain = loop_of(scenario).playback.certain if plans else lost_inputs.mean_loss in (0, 1)
    longest, reported = max(traffic.link.delay_quantile(0.999) for traffic in each), False
    if CONTROL_ACK in scenario.links:
        reports = _profile(scenario, CONTROL_ACK)
        longest = max(longest, reports.delay_quantile(0.999) + _usual_burst(reports.chain))
        longest = max(longest, len(cut_chances(scenario)) * plans)  # a cut is allowed for from its start
        reported = reports.arrival(0) == 1 and not ack_delays(scenario).any()
    if scenario.at_ip_level and scenario.settings.transport.kind == "mqtt":
        # While TCP's window is opening, a packet waits for up to one more round trip.
        longest += longest + _profile(scenario, DATA_ACK).delay_quantile(0.999)
    settled = control and control.has_law and not control.has_feedback and not control.is_outside
    return Conditions(
        model,
        each[0] if len(each) == 1 else all_at_once(each),
        # 99.9% of what arrives, with two steps to spare. At least 10, for links that nobody described.
        covering_delay=min(max(longest + 2, _steps_for_batches(scenario)), 1000),
        control=lost_inputs,
        inputs_known=control is None or reported or certain,
        inputs=np.clip(control.schedule(model), *control.bounds(model)) if control and settled else None,
        acknowledged=CONTROL_ACK in scenario.links,
        plans=plans,
        overload=_crowding(scenario, 0).overload if len(each) == 1 else None,
        alone=tuple(zip(alone, each, strict=True)) if len(each) > 1 else (),
        speakers=tuple(
            Speaker(s.name, scenario.outputs_of(index), s.send == "estimate")
            for index, s in enumerate(scenario.sensors)
        ),
        rounding=grids[0].added if len(grids) == 1 and not grids[0].outputs else None,
    )


def retry_wait(scenario: Scenario, index: int) -> float:
    """Seconds. By default a quarter more than a slow round trip, and at least a step."""
    round_trip = scenario.usual_delay(DATA, index) + scenario.usual_delay(DATA_ACK, index)
    return scenario.sensors[index].retry_after or max(1.25 * round_trip, scenario.model.dt)


def _profile(scenario: Scenario, link: str, sent_late: float = 0.0) -> LinkProfile:
    with located(f"channel.{kind_of(link)}"):
        return profile(scenario.link_settings(link), scenario.timing(link), sent_late)


def _crowding(scenario: Scenario, index: int) -> Crowding:
    sensor, data, dt = scenario.sensors[index], lane(DATA, index), scenario.model.dt
    usual = sensor.trigger.habit(dt, informed=True).usual
    per_second = (
        usual.chance / usual.every / dt * (1 - _profile(scenario, data).chain.mean_loss) if usual else 0.0
    )
    size = scenario.packets.size(index)
    return crowding(scenario.link_settings(data), size, per_second)


def _traffic(scenario: Scenario, index: int) -> Traffic:
    sensor, data = scenario.sensors[index], lane(DATA, index)
    crowded = _crowding(scenario, index)
    link = _profile(scenario, data, crowded.wait)
    link = replace(link, chain=link.chain.thinned(crowded.kept))
    if sensor.retries and sensor.send == "measurement":  # an estimate is resent only until the next is ready
        wait = retry_wait(scenario, index)
        link = link.or_else(
            [_profile(scenario, data, crowded.wait + wait * (retry + 1)) for retry in range(sensor.retries)]
        )
    hears_back = sensor.ack and _profile(scenario, reverse(data)).chain.mean_loss < 1
    habit = sensor.trigger.habit(scenario.model.dt, informed=hears_back or not link.chain.mean_loss)
    if schedule := scenario.settings.schedule:
        wait = turns(len(scenario.sensors), schedule.slots)
        silence = habit.silence * wait if schedule.is_fair else max(habit.silence * wait, PATIENCE)
        habit = Habit(None, habit.busiest, (), silence)
    return Traffic(link, habit, sensor.window)


def _usual_burst(chain: LossChain) -> int:
    """The steps for which losses may hold back news that every later packet repeats."""
    traffic = Traffic(LinkProfile(chain))
    return next((steps for steps in range(32) if traffic.outage_chance(steps + 1, 0) < 0.001), 32)


def _steps_for_batches(scenario: Scenario) -> int:
    """Devices that time their own readings may send them late: by ten minutes, or 60 steps if that is
    less. A stated latency comes on top of the usual ten.
    """
    timed = scenario.settings.fleet or any(sensor.live and sensor.time for sensor in scenario.sensors)
    latency = math.ceil(max(sensor.latency for sensor in scenario.sensors) / scenario.model.dt)
    return latency + max(min(round(600 / scenario.model.dt), 60) if timed else 0, 10)
