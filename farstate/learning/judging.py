"""Trying what was learnt on the part of the log that it was not fitted to."""

from dataclasses import replace

import numpy as np

from farstate.learning.results import Judgement
from farstate.learning.scores import Scorer, usual_gap
from runtime.arrays import Array, nearest_turn
from runtime.estimation.series import Series
from runtime.model.model import Model


def judge(scorer: Scorer, first: int, learnt: Model, before: Model | None) -> Judgement | None:
    """On the steps from `first`. None if they hold too little."""
    series = scorer.series
    foretelling = replace(scorer, ahead=scorer.ahead or usual_gap(series))
    ours = foretelling.forecasts(learnt, scorer.filtered(learnt))
    repeated = nearest_turn(
        series.readings - _last_readings(series, foretelling.ahead), np.zeros(1), learnt.turns
    )[ours.rows]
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
        theirs = foretelling.forecasts(before, scorer.filtered(before))
        errors = theirs.errors[series.steps[theirs.rows] >= first]
        old_score, old_rms = (
            float(scorer.scores(before)[first:].sum()) / count,
            _rms(errors[~np.isnan(errors)]),
        )
    return {
        "steps": len(series) - first,
        "steps_ahead": foretelling.ahead,
        "rms": rms,
        "rms_before": old_rms,
        "rms_of_last_reading": naive,
        "score": score,
        "score_before": old_score,
        "better_than_before": None if old_score is None else (score - old_score) * count > 1,
        "better_than_last_reading": rms < 0.99 * naive,
    }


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
