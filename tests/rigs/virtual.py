"""Whole scenarios in the test's own process, on the virtual clock."""

import tomllib
from collections import defaultdict
from pathlib import Path

from estimator_node.bank import Published
from farstate.following.watcher import Watcher
from farstate.launch.virtual import run_virtual
from farstate.scenario.scenario import Recipe, Scenario
from sensor_node.core import Truth


def scenario(text, folder=Path()):
    return Scenario(Recipe(folder / "test.toml", tomllib.loads(text)))


class Run(Watcher):
    """Runs a scenario, and keeps all that happened."""

    def __init__(self, text, folder=Path(), follower=None, simulate=False):
        self.warnings, self.states, self.estimates = [], [], defaultdict(list)
        super().__init__(scenario(text, folder), None, self.warnings.append, simulates=simulate)
        if follower:
            self.tracers.append(follower.note)
            self.board.followers.append(follower.follow)
        run_virtual(self)
        self.summary = self.finish()
        self.links, self.estimators = self.summary["links"], self.summary["estimators"]

    def note(self, event):
        super().note(event)
        if isinstance(event, Truth):
            self.states.append(event.values[: len(self.scenario.model.states)])
        elif isinstance(event, Published):
            for name, estimate in event.estimates.items():
                self.estimates[name].append(estimate)
