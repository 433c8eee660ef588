"""Each node's builder, by its role."""

from collections.abc import Callable

from farstate.assembly.channel import build_channel
from farstate.assembly.estimator import build_estimator
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from farstate.scenario.scenario import Scenario
from runtime.core import CHANNEL, ESTIMATOR, SENSOR, Core, NodeReport

BUILDERS: dict[str, Callable[[Scenario, Start], Core[NodeReport]]] = {
    SENSOR: build_sensor,
    CHANNEL: build_channel,
    ESTIMATOR: build_estimator,
}


def check_nodes(scenario: Scenario) -> None:
    """Build them all, so that a mistake is told once, and before anything runs."""
    for build in BUILDERS.values():
        build(scenario, Start(dry=True))
