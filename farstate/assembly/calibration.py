"""Making claims true under a trigger that looks at the data.

Its silence says that the estimate is still good, and its packets that a reading was surprising. No
estimator's own covariance allows for either. So a rehearsal finds, for each age of its newest packet, the
real covariance E and the mean claimed one P, and a claim is then published as M P M', where M turns the one
into the other. With several sensors, each unrelated part of the model has a correction of its own.
"""

import contextlib
from collections import defaultdict
from itertools import product

import numpy as np

from estimator_node.bank import Claim, Claims
from farstate.assembly.rehearsal import Rehearsal
from farstate.scenario.scenario import Scenario
from runtime.arrays import Array, square_root
from runtime.balancing import in_units
from runtime.errors import RunError, located
from runtime.model.parts import Part, unrelated_parts
from runtime.settings.section import Own

_STEPS, _SECONDS = 12_000, 2.0
_NEVER = 2**62
_ENOUGH = 100  # steps; ages with fewer are taken together
_LARGEST_GROWTH = 1e3  # of a deviation. Beyond this the estimator has diverged, and there is nothing to mend


def claims_of(scenario: Scenario) -> Claims:
    """For `Bank.claims`. The code of a user's own trigger may be on the sensor's host alone, so it gets
    none.
    """
    triggers = [sensor.trigger for sensor in scenario.sensors]
    if not any(t.watches_error for t in triggers) or any(isinstance(t, Own) for t in triggers):
        return {}
    if "claims" not in scenario.worked_out:
        with located(scenario.path):
            scenario.worked_out["claims"] = _calibrate(scenario)
    return dict(scenario.worked_out["claims"])


def _calibrate(scenario: Scenario) -> Claims:
    if isinstance(next(iter(scenario.estimators.values())), Own) and (
        scenario.control or scenario.settings.schedule or len(scenario.estimators) == 1
    ):
        return {}
    rehearsal = Rehearsal(scenario, "noisy", None)
    most = min(_STEPS, max(_SECONDS / rehearsal.seconds_a_step(calibrating=True), 1000))
    watched, sums = _watched(scenario), defaultdict[tuple[str, int], dict[int, tuple[int, Array]]](dict)
    with contextlib.suppress(RunError):  # the loop has fallen, which the run will show too
        for block in rehearsal.blocks():
            for name, place in product(block.ages, range(len(watched))):
                both, by_age = np.stack([block.claims[name], block.moments[name]], axis=1), sums[name, place]
                ages = block.ages[name][:, watched[place].outputs]
                ages = np.where(ages < 0, _NEVER, ages).min(axis=1)
                for age in np.unique(ages[ages < _NEVER]).tolist():
                    count, total = by_age.get(age, (0, 0.0))
                    by_age[age] = count + int((ages == age).sum()), total + both[ages == age].sum(axis=0)
            if rehearsal.steps >= most:
                break
        claims = defaultdict[str, list[Claim]](list)
        for (name, place), by_age in sums.items():
            if by_age:
                claims[name].append(
                    Claim(watched[place].outputs.tolist(), _corrections(by_age, watched[place]))
                )
        return dict(claims)
    return {}


def _watched(scenario: Scenario) -> list[Part]:
    """The parts that a trigger bears on, with the outputs whose newest packet sets their age.

    Those are all the sensors' in the part, since one's silence says little just after another has spoken.
    """
    model, triggered = scenario.measured_model, [s for s in scenario.sensors if s.trigger.watches_error]
    held = np.flatnonzero([any(sensor.measures(name) for sensor in triggered) for name in model.outputs])
    if len(scenario.sensors) == 1:
        return [Part(np.arange(len(model.A)), held)]
    parts = unrelated_parts(model, inputs_tie=False)
    return [part for part in parts if len(part.states) and np.isin(part.outputs, held).any()]


def _corrections(by_age: dict[int, tuple[int, Array]], part: Part) -> Array:
    """By age. At an age that the rehearsal hardly reached, the link is more likely dead than the trigger
    content.
    """
    n = len(next(iter(by_age.values()))[1][0])
    rows: list[Array] = []
    count, total = 0, np.zeros((2, n, n))
    for age in sorted(by_age):
        count, total = count + by_age[age][0], total + by_age[age][1]
        if count >= _ENOUGH or (age == max(by_age) and count >= _ENOUGH / 4):
            M, block = np.eye(n), np.ix_(part.states, part.states)
            M[block] = _turning(total[0][block], total[1][block])
            rows += [M] * (age + 1 - len(rows))
            count, total = 0, np.zeros((2, n, n))
    return np.array(rows).reshape(-1, n, n)


def _turning(claimed: Array, real: Array) -> Array:
    identity, sizes = np.eye(len(claimed)), np.sqrt(np.where(claimed.diagonal() > 0, claimed.diagonal(), 1))
    claimed, real = claimed / np.outer(sizes, sizes), real / np.outer(sizes, sizes)
    if not np.isfinite(real).all() or real.trace() > _LARGEST_GROWTH**2 * claimed.trace():
        return identity
    root = square_root(claimed)
    inverse = np.linalg.pinv(root, 1e-9)
    return in_units(
        root @ square_root(inverse @ real @ inverse.T) @ inverse + identity - root @ inverse, 1 / sizes
    )
