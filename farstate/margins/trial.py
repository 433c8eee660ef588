"""One run with one fault added. This is all that a worker does."""

import functools
import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from farstate.following.watcher import Watcher
from farstate.launch.virtual import pickled_bank, run_virtual
from farstate.scenario.event import ScenarioEvent
from farstate.scenario.scenario import Scenario
from farstate.scoring.results import Outcome
from runtime.arrays import Array
from runtime.core import Event
from runtime.settings.section import validate
from sensor_node.actuator import Applied
from sensor_node.core import Truth

_BETWEEN_LOOKS = 16  # steps


class Trial(NamedTuple):
    fault: str
    level: float
    """In steps, or for loss a share. With 0 the scenario is as it was written."""
    run: int
    """It has the scenario's seed plus this."""
    at: int = 0

    def event(self, links: Sequence[str], dt: float) -> dict[str, Any]:
        """The [[event]] that adds it."""
        amount = self.level if self.fault == "loss" else round(self.level * dt, 9)
        event = {"at": round(self.at * dt, 9), "link": [*links]}
        return event | (
            {"duration": amount, "cut": True} if self.fault == "outage" else {"add": {self.fault: amount}}
        )


AS_IT_IS = Trial("", 0, 0)


class Verdict(NamedTuple):
    broke_off: str | None
    """Why the run did not reach its end, if it did not."""
    outcomes: list[Outcome]
    effort: list[float]
    """The sum of each input's size. It would differ in another run."""
    inputs: Array | None
    """Those applied, with a row for each step. Only `AS_IT_IS` keeps them."""

    @property
    def passes(self) -> bool:
        return not self.broke_off and all(each["holds"] for each in self.outcomes)


class _Judge(Watcher):
    """It keeps no score that no expectation reads, and ends the run once one is broken."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, None, lambda _: None)
        assert self.expectations is not None
        self._checks = self.expectations
        self._note = super().note if self.growth or self._checks.needs_a_summary else self._checks.note
        self.inputs: list[Array] = []

    def predict(self) -> None:
        """Nobody would read it."""

    def note(self, event: Event) -> None:
        self._note(event)
        if type(event) is Applied:
            self.inputs.append(event.u)
        if type(event) is Truth and not event.step % _BETWEEN_LOOKS and self._checks.is_broken:
            self.is_decided = True


class Bench:
    """Files are read, and gains designed, once for many runs."""

    def __init__(self, scenario: Scenario, links: Sequence[str]) -> None:
        self._scenario, self._links, self._bank = scenario, links, pickled_bank(scenario)

    def run(self, trial: Trial) -> Verdict:
        scenario = self._scenario.with_seed(self._scenario.settings.seed + trial.run)
        if trial.level:
            added = validate(ScenarioEvent, trial.event(self._links, scenario.model.dt))
            scenario.settings = scenario.settings.model_copy(
                update={"event": [*scenario.settings.event, added]}
            )
        judge = _Judge(scenario)
        with judge.noting_failure():
            run_virtual(judge, bank=pickle.loads(self._bank) if self._bank else None)
        outcomes = judge.finish()["expectations"]
        if judge.is_decided:  # what it did not get to see has not failed
            outcomes = [each for each in outcomes if each["time"] is not None]
        inputs = np.array(judge.inputs).reshape(len(judge.inputs), len(scenario.model.inputs))
        kept = inputs if trial == AS_IT_IS and inputs.size else None
        return Verdict(next(iter(judge.failures), None), outcomes, np.abs(inputs).sum(axis=0).tolist(), kept)


def run_elsewhere(recipe: bytes, links: tuple[str, ...], trial: Trial) -> Verdict:
    return _bench(recipe, links).run(trial)


@functools.lru_cache(1)
def _bench(recipe: bytes, links: tuple[str, ...]) -> Bench:
    return Bench(Scenario(pickle.loads(recipe)), links)
