"""Choosing for each column a preset that follows it, and the noise that goes with that."""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from farstate.learning.candidate import Candidate
from farstate.learning.choosing import Account, Chooser
from farstate.learning.scores import Scorer
from runtime.model.parts import Part
from runtime.model.presets import CHAINS, chain

_WORTH_A_DERIVATIVE = 3.0  # in log-likelihood


def signal(preset: str, keys: Mapping[str, Any], places: Sequence[int]) -> Candidate:
    """For these of the outputs. `keys` are the step, the outputs, and any resolution and angles."""
    outputs = [keys["outputs"][place] for place in places]
    own = {
        "dt": keys["dt"],
        "angles": {name: unit for name, unit in keys.get("angles", {}).items() if name in outputs},
    }
    if "resolution" in keys:
        own["resolution"] = keys["resolution"][places]
    return Candidate.of(chain(preset, outputs) | own)


def choose_signal(
    keys: Mapping[str, Any], place: int, chooser: Chooser, scorer: Scorer, presets: Collection[str]
) -> Account:
    """A further derivative is taken only while it foretells plainly better."""
    column = scorer.series.readings[:, 0]
    size = float(np.var(np.diff(column[~np.isnan(column)]))) or 1.0
    heard = np.unique(scorer.series.steps[~np.isnan(column)])
    determined = heard[len(CHAINS)] + max(scorer.near_and_far.ahead)  # from then on, every preset has a score

    @functools.cache
    def plain(preset: str) -> Account:
        start = signal(preset, keys, [place])
        Q = start.Q * size / keys["dt"] ** (2 * len(start.Q) - 1)
        return chooser.without_wander(replace(start, Q=Q, R=start.R * size))

    best = _simplest(map(plain, presets), determined)
    if chooser.may_wander(best):
        best = _simplest((chooser.with_any_wander(plain(preset)) for preset in presets), determined)
    return best


def _simplest(accounts: Iterator[Account], first: int) -> Account:
    best = next(accounts)
    for found in accounts:
        if not found.beats(best, _WORTH_A_DERIVATIVE, 1.0, first):
            break
        best = found
    return best


def in_one_preset(
    keys: Mapping[str, Any], accounts: Sequence[Account]
) -> tuple[str, list[tuple[Part, Account]]]:
    """That of the column which needs most derivatives. For the others, the further ones have no noise."""
    order, m = max(len(account.candidate.Q) for account in accounts), len(accounts)
    preset, parts = [*CHAINS][order - 1], []
    for place, account in enumerate(accounts):
        found, more = account.candidate, order - len(account.candidate.Q)
        lifted = replace(
            found,
            arguments=signal(preset, keys, [place]).arguments,
            Q=np.pad(found.Q, (0, more)),
            jump=None if found.jump is None else np.pad(found.jump, (0, more)),
        )
        parts.append(
            (Part(place + m * np.arange(order), np.array([place])), replace(account, candidate=lifted))
        )
    return preset, parts
