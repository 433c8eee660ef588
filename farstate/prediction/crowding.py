"""Which sensors a shared queue or collisions crowd out."""

from collections import Counter
from typing import NamedTuple

from farstate.assembly.rehearsal import Rehearsal, has_logs
from farstate.scenario.scenario import Scenario
from runtime.core import DATA, lane
from runtime.errors import RunError

_FILLING, _COUNTED = 500, 500  # steps
_WORTH_A_WORD, STARVED = 0.02, 0.99  # shares of a sensor's packets


class Crowded(NamedTuple):
    words: str
    share: float
    """Of its packets, that are lost this way."""
    collides: bool = False
    """If not, they find the queue full."""


def crowded_out(scenario: Scenario) -> dict[int, Crowded]:
    """By sensor, from a rehearsal."""
    few = scenario.with_first_estimator()
    is_noisy = any(sensor.trigger.watches_error for sensor in scenario.sensors)
    rehearsal = Rehearsal(few, "noisy" if is_noisy and not has_logs(scenario) else "quiet", None)
    counts: list[dict[str, Counter[str]]] = []
    try:
        for _ in rehearsal.blocks():
            if rehearsal.steps >= _FILLING + _COUNTED * len(counts):
                counts.append(rehearsal.link_counts())
            if len(counts) == 2:
                break
    except RunError:  # the plant has fallen, which the verdict on its loop will tell
        return {}
    found = {}
    for index, sensor in enumerate(scenario.sensors):
        recent = counts[1][lane(DATA, index)] - counts[0][lane(DATA, index)]
        if recent["collided"] == recent["sent"] > 0:
            words = f"every packet of {sensor.name} collides; give it a phase of its own, or use [schedule]"
            found[index] = Crowded(words, 1.0, collides=True)
        elif (
            share := recent["queue_full"]
            / max(recent["sent"] + recent["duplicated"] - recent["dropped"] + recent["queue_full"], 1)
        ) >= _WORTH_A_WORD:
            fate = "starves" if share >= STARVED else f"drops {share:.0%} of the packets of"
            found[index] = Crowded(
                f"the shared queue {fate} {sensor.name}; raise its limit or its rate", share
            )
    return found
