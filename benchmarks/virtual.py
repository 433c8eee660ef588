"""A whole step on the virtual clock: plant, wire, link, two estimators and scoring."""

import tomllib
from collections.abc import Iterator
from pathlib import Path

from benchmarks import estimators
from benchmarks.nodes import PENDUBOT_DELAYED
from benchmarks.result import Result, alternately, microseconds
from farstate.following.watcher import Watcher
from farstate.launch.virtual import run_virtual
from farstate.scenario.scenario import Recipe, Scenario

MOTOR_DELAY = f"""
model.preset = "motor"
channel.data.arrival = {[min(0.05 * h, 0.75) for h in range(16)]}
estimator = [{{ kind = "buffered", max_delay = 15 }}, {{ kind = "static-gain", max_delay = 15 }}]
"""


def simulate(text: str, steps: int) -> None:
    scenario = Scenario(Recipe(Path("benchmark"), tomllib.loads(text) | {"steps": steps}))
    watcher = Watcher(scenario, None, lambda _: None, simulates=False)
    run_virtual(watcher)
    assert watcher.finish()["steps"] == steps


def step_cost(text: str, steps: int) -> float:
    """Microseconds, without the setting up."""
    return microseconds(lambda: simulate(text, steps + 1), steps) - microseconds(
        lambda: simulate(text, 1), steps
    )


def measure() -> Iterator[Result]:
    model = estimators.plant()
    due = estimators.arrivals(model, 0, 0)
    ours, theirs = alternately(
        lambda: step_cost(MOTOR_DELAY, 10_000),
        lambda: microseconds(lambda: estimators.in_order(model, due), len(due)),
    )
    yield Result("One whole `--virtual` step", ours, theirs, "us", "one FilterPy step", at_most=2)
    ours, theirs = alternately(
        lambda: step_cost(PENDUBOT_DELAYED.read_text(), 5_000), lambda: step_cost(MOTOR_DELAY, 10_000)
    )
    yield Result("A virtual step of pendubot-delayed", ours, theirs, "us", "one of motor-delay", at_most=4)
