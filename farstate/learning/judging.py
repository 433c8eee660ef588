"""Trying what was learnt on the part of the log that it was not fitted to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from farstate.learning.candidate import Candidate
from farstate.learning.results import Judgement, TruthJudgement
from farstate.learning.scores import Scorer, truth_errors
from runtime.arrays import Array, nearest_turn
from runtime.estimation.series import Series

FITTED = 0.75  # of a log, while the rest is kept to judge by
NARROW, FAR_TOO_NARROW = 0.9, 0.75  # inside a 95% band
_BATCHES = 10


class Share(NamedTuple):
    value: float
    at_most: float
    """With two standard errors added."""


def held(share: Share, ahead: int) -> str:
    """In words, what a band held of the readings so many steps ahead."""
    steps = "steps" if ahead > 1 else "step"
    return f"held {share.value:.0%} of the readings {ahead} {steps} ahead, not 95%"


def judge(scorer: Scorer, first: int, learnt: Candidate, before: Candidate | None) -> Judgement | None:
    """On the steps from `first`. None if they hold too little."""
    series, ahead = scorer.series, scorer.gap
    if learnt.wander:  # wander is fitted to forecasts further ahead, so it is judged on those
        ahead = scorer.near_and_far.ahead[:3][-1]
    if learnt.wander or learnt.has_tails:
        scorer = replace(scorer, ahead=(ahead,))
    ours = scorer.forecasts(learnt, scorer.filtered(learnt), ahead)
    apart = series.readings - _last_readings(series, ahead)
    repeated = nearest_turn(apart, np.zeros(1), learnt.model.turns)[ours.rows]
    tried = (series.steps[ours.rows] >= first)[:, None] & ~np.isnan(repeated)
    if tried.sum() < 5:
        return None
    count = int((~np.isnan(series.part(first, len(series)).readings)).sum())
    score, rms, naive = (
        float(scorer.scores(learnt)[first:].sum()) / count,
        _rms(ours.errors[tried]),
        _rms(repeated[tried]),
    )
    old_score = old_rms = None
    if before:
        theirs = scorer.forecasts(before, scorer.filtered(before), ahead)
        errors = theirs.errors[series.steps[theirs.rows] >= first]
        old_score, old_rms = (
            float(scorer.scores(before)[first:].sum()) / count,
            _rms(errors[~np.isnan(errors)]),
        )
    return {
        "steps": len(series) - first,
        "steps_ahead": ahead,
        "rms": rms,
        "rms_before": old_rms,
        "rms_of_last_reading": naive,
        "score": score,
        "score_before": old_score,
        "better_than_before": None if old_score is None else (score - old_score) * count > 1,
        # Errors that are mostly jumps or rounding are much the same for any forecast.
        "better_than_last_reading": rms < 0.99 * naive
        or _usual(ours.errors[tried]) < 0.95 * _usual(repeated[tried]),
    }


def coverage(scorer: Scorer, first: int, learnt: Candidate) -> dict[int, Share]:
    """By steps ahead: how many of the readings from `first` on were within the 95% band."""
    block, found = scorer.filtered(learnt), {}
    for ahead in scorer.near_and_far.ahead:
        foretold = scorer.forecasts(learnt, block, ahead)
        inside = foretold.inside[scorer.series.steps[foretold.rows] >= first]
        if len(inside := inside[~np.isnan(inside)]):
            means = [part.mean() for part in np.array_split(inside, min(_BATCHES, len(inside)))]
            error = max(np.std(means) / np.sqrt(len(means)), np.sqrt(0.05 * 0.95 / len(inside)))
            found[ahead] = Share(float(inside.mean()), float(inside.mean() + 2 * error))
    return found


def widening(scorer: Scorer, first: int, learnt: Candidate) -> float:
    """The least factor of Q with which the band is not plainly too narrow from `first` on, or else 1."""
    for factor in 2.0 ** np.arange(21):
        shares = coverage(scorer, first, replace(learnt, Q=factor * learnt.Q)).values()
        if all((share.at_most if factor == 1 else share.value) >= NARROW for share in shares):
            return float(factor)
    return 1.0


def truth_judgement(scorer: Scorer, first: int, learnt: Candidate, truth: Array) -> TruthJudgement | None:
    """None if the truth covers none of the steps from `first`."""
    errors, variances = truth_errors(learnt, scorer.filtered(learnt), truth[: len(scorer.series)])
    known = ~np.isnan(errors) & (np.arange(len(errors)) >= first)[:, None]
    if not known.any():
        return None
    steps = int(known.any(axis=1).sum())
    inside = float(np.mean(errors[known] ** 2 <= 1.96**2 * variances[known]))
    return {"steps": steps, "inside": inside, "rms": float(np.sqrt((errors[known] ** 2).sum() / steps))}


def _last_readings(series: Series, ahead: int) -> Array:
    """For each reading, the newest value of each output from `ahead` steps before."""
    steps = series.steps
    columns = [(steps[~np.isnan(column)], column[~np.isnan(column)]) for column in series.readings.T]
    return np.column_stack(
        [
            np.append(np.nan, values)[np.searchsorted(at, steps - ahead, side="right")]
            for at, values in columns
        ]
    )


def _rms(errors: Array) -> float:
    return float(np.sqrt((errors**2).mean()))


def _usual(errors: Array) -> float:
    return float(np.median(np.abs(errors)))
