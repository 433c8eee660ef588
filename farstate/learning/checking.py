"""Trying what was learnt on a second log."""

from dataclasses import replace

import numpy as np

from farstate.learning.candidate import Candidate
from farstate.learning.judging import FAR_TOO_NARROW, coverage, held
from farstate.learning.results import Check
from farstate.learning.scores import Scorer
from runtime.arrays import Array
from runtime.estimation.series import Series

_MOST_MISSED = 0.5  # of an output's deviation, when it is simulated from the inputs


def check(scorer: Scorer, learnt: Candidate, *, simulates: bool) -> tuple[Check, str | None]:
    """How the model does on the scorer's log, and in words how it fails, if it does."""
    model, series, fault, rms = learnt.model, scorer.series, None, None
    if model.is_linear and not model.no_prior:  # this log may start anywhere
        learnt = replace(learnt, arguments={**learnt.arguments, "P0": "unknown"})
    covered = coverage(scorer, 0, learnt)
    for ahead, share in covered.items():
        if share.at_most < FAR_TOO_NARROW and not fault:
            fault = f"its band {held(share, ahead)}"
    if simulates:
        misses = _simulation_errors(scorer, learnt)
        rms, shares = float(np.sqrt(np.nanmean(misses**2))), np.sqrt(np.nanmean(misses**2, axis=0))
        sizes = np.maximum(np.nanstd(series.readings, axis=0), 4 * np.sqrt(model.full.R.diagonal()))
        if (is_missed := shares > _MOST_MISSED * sizes).any():
            row = int(is_missed.argmax())
            fault = (
                f"driven by the inputs alone it misses {model.outputs[row]} by {shares[row]:.3g} RMS, where "
                f"that varies by {sizes[row]:.3g}"
            )
    shown = {str(ahead): share.value for ahead, share in covered.items()}
    return {"steps": len(series), "coverage": shown, "simulation_rms": rms, "passes": not fault}, fault


def _simulation_errors(scorer: Scorer, learnt: Candidate) -> Array:
    """With the first state, and so the loads, fitted to this log."""
    series: Series = scorer.series
    model, blind = learnt.model, replace(scorer, series=replace(series, readings=series.readings * np.nan))
    x = blind.filtered(learnt).x[series.steps, : model.shown]
    misses, seen = series.readings - x @ model.C.T, ~np.isnan(series.readings)
    effects = [model.C]
    for _ in range(len(series) - 1):
        effects.append(effects[-1] @ model.A)
    sizes = np.sqrt(model.full.R.diagonal())
    X = (np.array(effects)[series.steps] / sizes[:, None])[seen]
    X /= np.linalg.norm(X, axis=0) + 1e-200
    left = (misses / sizes)[seen]
    misses[seen] = left - X @ np.linalg.lstsq(X, left, rcond=1e-9)[0]
    return np.asarray(misses * sizes)
