"""A scenario's links, each with what is sent over it."""

from farstate.assembly.conditions import retry_wait
from farstate.assembly.loop import loop_of, plan_bytes
from farstate.prediction.outages import Route
from farstate.scenario.scenario import Scenario
from runtime.core import CONTROL, DATA, lane
from runtime.theory.traffic import Habit, Traffic


def data_route(scenario: Scenario, index: int, traffic: Traffic) -> Route:
    sensor, link, dt = scenario.sensors[index], lane(DATA, index), scenario.model.dt
    retries = [retry_wait(scenario, index) * number for number in range(1, sensor.retries + 1)]
    if sensor.send == "estimate":  # it is sent again only until the next is ready
        retries = [late for late in retries if late < traffic.habit.busiest.every * dt * (1 - 1e-9)]
    senders = len(scenario.sensors) if scenario.link_settings(link).shared or scenario.at_ip_level else 1
    size = scenario.packets.size(index)
    return Route(
        scenario.lasting_settings(link), scenario.timing(link), size, traffic.habit, tuple(retries), senders
    )


def control_route(scenario: Scenario) -> Route:
    assert scenario.control is not None
    size = plan_bytes(scenario, scenario.control, loop_of(scenario).playback.horizon)
    return Route(scenario.lasting_settings(CONTROL), scenario.timing(CONTROL), size, Habit())
