"""What the innovations say of Q and R."""

import math

import numpy as np

from runtime.arrays import Array

LEARN = "`farstate learn` finds Q and R from a log or a recording"
UNLESS = ", but no one value suits noise that changes with time"
NIS_RANGE = 0.6, 1.5  # four and five deviations from 1, on 200 components
_MOSTLY = 0.75


def without_far_readings(totals: Array) -> Array:
    """An estimator that weighs far readings is judged by the others, unless those are too few."""
    return np.concatenate([totals[5:], totals[2:5]]) if totals[6] >= _MOSTLY * totals[1] else totals


def wrong_noise(name: str, totals: Array, first: int, last: int) -> str | None:
    """`totals` are of the steps from `first` to `last`.

    Innovations that follow one another show a filter that trusts its model too much, beside its readings.
    Those that alternate show the reverse.
    """
    squared, freedom, _, alike, pairs = totals[:5]
    nis, leaning = squared / freedom, 0 if abs(alike) <= 2.5 * math.sqrt(pairs) else math.copysign(1, alike)
    if nis > NIS_RANGE[1]:
        cause = {
            1: "model.Q is too small, or A or C is wrong",
            -1: "model.R is too small",
            0: "model.Q or model.R is too small, or A or C is wrong",
        }[int(leaning)]
    elif nis < NIS_RANGE[0]:
        cause = {1: "model.R is too large", -1: "model.Q is too large", 0: "model.Q or model.R is too large"}[
            int(leaning)
        ]
    else:
        return None
    found = f"{nis:.{3 if nis > 1 else 2}g}"
    return f"{name} has a NIS of {found}, not 1, in steps {first:,} to {last:,}: {cause}. {LEARN}{UNLESS}"


def uneven_noise(name: str, nis: float) -> str:
    return (
        f"{name} has a low NIS for long stretches, but {nis:.3g} over all steps so far. The readings have "
        f"outliers or bad spells, so set damp_outliers = true before you lower Q or R. {LEARN}"
    )


def naming(text: str, arguments: str) -> str:
    """A warning, with the command that its reader can type."""
    return text.replace(LEARN, f"`farstate learn {arguments}` finds Q and R")
