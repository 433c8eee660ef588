"""Whether a replay gives the estimates that were recorded, and if not, why."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from estimator_node.estimators import ESTIMATORS
from farstate.scenario.scenario import Scenario
from runtime.model.parts import unrelated_parts
from runtime.theory.structure import spectral_radius

TOLERANCE = 1e-9
"""As a share of the value, or of its deviation if that is larger. So it is the same in any units."""


class Correction(NamedTuple):
    release: tuple[int, ...]
    """The first that gives the right result."""
    concerns: Callable[[Scenario], bool]
    words: str


def _damps(scenario: Scenario) -> bool:
    return any(getattr(each, "damp_outliers", False) for each in scenario.estimators.values())


def _has_parts(scenario: Scenario) -> bool:
    return len(scenario.sensors) > 1 or len(unrelated_parts(scenario.model, inputs_tie=False)) > 1


def _is_smart_with_no_prior(scenario: Scenario) -> bool:
    return scenario.model.no_prior and any(sensor.send == "estimate" for sensor in scenario.sensors)


def _mixes_units(scenario: Scenario) -> bool:
    model, kinds = scenario.model, [*map(ESTIMATORS.kind_of, scenario.estimators.values())]
    if scenario.control and scenario.control.has_feedback:
        return True
    return not model.is_linear or "bounded" in kinds or (len(model.A) > 1 and spectral_radius(model.A) > 1)


CORRECTIONS = (
    Correction((0, 2), _damps, "damp_outliers could hold an estimate at a wrong value"),
    Correction(
        (0, 2), _has_parts, "one sensor's packets set the age, the status and the trigger's correction of all"
    ),
    Correction((0, 2), _mixes_units, "gains, slopes and the point of divergence could depend on the units"),
    Correction((0, 2), _is_smart_with_no_prior, 'smart could be "diverged" while it was only waiting'),
)


def corrections_since(release: str, scenario: Scenario) -> list[str]:
    """What that release got wrong in this scenario."""
    numbers = tuple(int(part) for part in release.split(".") if part.isdecimal())
    return [each.words for each in CORRECTIONS if numbers < each.release and each.concerns(scenario)]


@dataclass
class Agreement:
    compared: int = 0
    rounded: int = 0
    """Estimates that agree to the tolerance, but not to the last digit."""
    differing: int = 0

    def note(self, recorded: Sequence[bytes], replayed: Iterable[bytes]) -> None:
        """Each is the rows of JSON that one call to the node gave."""
        rows = set(replayed)
        self.compared += len(recorded)
        if others := [json.loads(row) for row in recorded if row not in rows]:
            ours = {(row["estimator"], row["step"]): row for row in map(json.loads, rows)}
            close = sum(_agree(row, ours.get((row["estimator"], row["step"]), {})) for row in others)
            self.rounded += close
            self.differing += len(others) - close


def _agree(recorded: Mapping[str, Any], replayed: Mapping[str, Any]) -> bool:
    for key, was in recorded.items():
        if isinstance(was, float) and recorded.get("status") == "waiting":
            continue  # what no reading has determined has a value only by convention
        now = replayed.get(key)
        if isinstance(was, float) and isinstance(now, float):
            if abs(now - was) > TOLERANCE * max(abs(was), recorded.get(f"{key}_std") or 0):
                return False
        elif now != was:
            return False
    return True
