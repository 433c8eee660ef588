"""`farstate.filter` and `farstate.smooth`, for readings that are all at hand."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from estimator_node.estimators.buffered import Damping, KalmanEstimator, Method
from estimator_node.prior_check import PriorCheck
from farstate.offline.smoothing import check_size
from farstate.scoring.track import Track, track_of
from runtime import limits
from runtime.arrays import Array, finite, floats
from runtime.errors import InputError
from runtime.estimation import smoother
from runtime.estimation.blocks import run_block
from runtime.estimation.series import Series, variances_of
from runtime.features import Feature, check_together
from runtime.model.model import Model


def filter(
    model: Model,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    std: ArrayLike | None = None,
    damp_outliers: Damping = False,
    method: Method = "extended",
) -> Track:
    """Each step's estimate given the readings up to it.

    `y`, `u` and `std` have a row for each step. NaN in `y` is missing, and NaN in `std` means that R holds.
    """
    estimator = KalmanEstimator(model, damp_outliers=damp_outliers, method=method)
    return track_of(model, run_block(estimator.buffer, _series(model, y, u, std)))


def smooth(
    model: Model,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    std: ArrayLike | None = None,
    damp_outliers: Damping = False,
    method: Method = "extended",
) -> Track:
    """Each step's estimate given all the readings. The arguments are those of `filter`."""
    estimator = KalmanEstimator(model, damp_outliers=damp_outliers, method=method)
    return track_of(model, smoother.smooth(estimator.buffer, _series(model, y, u, std)))


def _series(model: Model, y: ArrayLike, u: ArrayLike | None, std: ArrayLike | None) -> Series:
    readings = _rows("y", y, None, len(model.outputs))
    steps = len(readings)
    check_size(steps, len(model.full.states))
    if (np.abs(readings) > limits.MAGNITUDE).any():
        raise InputError("y: expected finite numbers, or NaN for a missing one; found an infinite value")
    if u is not None and not model.inputs:
        raise InputError("u: the model has no inputs; give it B")
    if std is not None:
        check_together(model.features | {Feature.STD})
    inputs = (
        np.zeros((steps, len(model.inputs)))
        if u is None
        else finite("u", _rows("u", u, steps, len(model.inputs)))
    )
    variances = None if std is None else variances_of(_rows("std", std, steps, len(model.outputs)))
    series = Series(readings, np.arange(steps + 1), inputs, variances)
    for warning in PriorCheck(model).look_at(series):
        logging.getLogger("farstate").warning(warning)
    return series


def _rows(name: str, value: ArrayLike, steps: int | None, width: int) -> Array:
    given = floats(name, value)
    rows = given[:, None] if given.ndim == 1 and width == 1 else given
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows) or steps not in (None, len(rows)):
        raise InputError(f"{name}: expected shape ({steps or 'any'}, {width}), found {given.shape}")
    return rows
