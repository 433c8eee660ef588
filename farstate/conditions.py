"""From a scenario's links, trigger and controller to the statistics that estimators are designed for."""

from channel_emulator.profile import profile, usual_delay
from estimator_node.estimators.settings import Conditions
from farstate.scenario import Scenario
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK
from runtime.design.link import LinkProfile, LossChain
from runtime.design.traffic import Traffic
from runtime.errors import located


def conditions_of(scenario: Scenario) -> Conditions:
    sensor, control, model = scenario.sensor, scenario.control, scenario.measured_model
    link = _data_link(scenario)
    hears_back = sensor.ack and _profile(scenario, DATA_ACK).chain.mean_loss < 1
    habit = sensor.trigger.habit(model.dt, informed=hears_back or not link.chain.mean_loss)

    lost_inputs = _profile(scenario, CONTROL).within(0) if model.inputs else LossChain.independent(0.0)
    longest, reported = link.delay_quantile(0.999), False
    if CONTROL_ACK in scenario.links:
        reports = _profile(scenario, CONTROL_ACK)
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


def retry_wait(scenario: Scenario) -> float:
    """Seconds. By default a quarter more than a slow round trip, and at least a step."""
    if scenario.sensor.retry_after is not None:
        return scenario.sensor.retry_after
    each_way = [usual_delay(scenario.links[link], scenario.timing(link)) for link in (DATA, DATA_ACK)]
    return max(1.25 * sum(each_way), scenario.model.dt)


def _profile(scenario: Scenario, link: str, sent_late: float = 0.0) -> LinkProfile:
    with located(f"channel.{link}"):
        return profile(getattr(scenario.settings.channel, link), scenario.timing(link), sent_late)


def _data_link(scenario: Scenario) -> LinkProfile:
    link, sensor = _profile(scenario, DATA), scenario.sensor
    if not sensor.retries or sensor.send == "estimate":  # an estimate is resent only until the next is ready
        return link
    wait = retry_wait(scenario)
    return link.or_else([_profile(scenario, DATA, wait * (retry + 1)) for retry in range(sensor.retries)])


def _usual_burst(chain: LossChain) -> int:
    """The steps for which losses may hold back news that every later packet repeats."""
    traffic = Traffic(LinkProfile(chain))
    return next((steps for steps in range(32) if traffic.outage_chance(steps + 1, 0) < 0.001), 32)
