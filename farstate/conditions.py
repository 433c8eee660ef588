"""From a scenario's links, trigger and controller to the statistics that estimators are designed for."""

from channel_emulator.profile import profile
from estimator_node.estimators.settings import Conditions
from farstate.scenario import Scenario
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK
from runtime.design.link import LinkProfile, LossChain
from runtime.design.traffic import Traffic
from runtime.errors import located


def conditions_of(scenario: Scenario) -> Conditions:
    sensor, control, model = scenario.sensor, scenario.control, scenario.measured_model
    link = _data_link(scenario)
    hears_back = sensor.ack and link_profile(scenario, DATA_ACK).chain.mean_loss < 1
    habit = sensor.trigger.habit(model.dt, informed=hears_back or not link.chain.mean_loss)

    lost_inputs = link_profile(scenario, CONTROL).within(0) if model.inputs else LossChain.independent(0.0)
    longest, reported = link.delay_quantile(0.999), False
    if CONTROL_ACK in scenario.links:
        reports = link_profile(scenario, CONTROL_ACK)
        longest = max(longest, reports.delay_quantile(0.999) + _usual_burst(reports.chain))
        reported = reports.arrival(0) == 1
    return Conditions(
        model,
        Traffic(link, habit, sensor.window),
        # 99.9% of what arrives, with two steps to spare. At least 10, for links that nobody described.
        covering_delay=min(max(longest + 2, 10), 1000),
        control=lost_inputs,
        inputs_known=control is None or reported or lost_inputs.mean_loss in (0, 1),
        inputs=control.schedule(model) if control and not control.has_feedback else None,
    )


def link_profile(scenario: Scenario, link: str) -> LinkProfile:
    with located(f"channel.{link}"):
        return profile(getattr(scenario.settings.channel, link), scenario.timing(link))


def retry_wait(scenario: Scenario) -> float:
    """Seconds. By default it covers 99% of the delays each way, rounded up to the ticks that they meet."""
    if scenario.sensor.retry_after is not None:
        return scenario.sensor.retry_after
    each_way = [
        scenario.timing(link).latest(link_profile(scenario, link).delay_quantile(0.99))
        for link in (DATA, DATA_ACK)
    ]
    return sum(each_way)


def _data_link(scenario: Scenario) -> LinkProfile:
    link, sensor = link_profile(scenario, DATA), scenario.sensor
    if not sensor.retries or sensor.send == "estimate":  # an estimate is resent only until the next is ready
        return link
    return link.retried(sensor.retries, retry_wait(scenario) / scenario.model.dt)


def _usual_burst(chain: LossChain) -> int:
    """The steps for which losses may hold back news that every later packet repeats."""
    traffic = Traffic(LinkProfile(chain))
    return next((steps for steps in range(32) if traffic.outage_chance(steps + 1, 0) < 0.001), 32)
