"""Bounds on the error of an estimator that is never told which inputs reached the plant."""

import numpy as np

from farstate.prediction.forecast import Forecast, kalman_forecast
from runtime.arrays import Array
from runtime.model.model import Model
from runtime.theory.link import LossChain
from runtime.theory.traffic import Traffic


def white_bound(model: Model, traffic: Traffic, max_delay: int, inputs: Array) -> Forecast:
    """The Kalman filter's error with Q + U/4, where U >= B u u' B' for every row u of `inputs`.

    It holds if inputs are lost independently. Bursts add up where independent losses would cancel.
    """
    largest = np.abs(inputs).max(axis=0)
    inputs = inputs / np.where(largest > 0, largest, 1)
    _, sizes, axes = np.linalg.svd(inputs, full_matrices=False)
    axes = axes[sizes > 1e-12 * sizes.max()]
    reach = model.B * largest @ axes.T * np.linalg.norm(inputs, axis=1).max()
    noisier = Model(A=model.A, C=model.C, Q=model.Q + reach @ reach.T / 4, R=model.R)
    found = kalman_forecast(noisier, traffic, max_delay)
    if found.filtered is None or found.prior is None:
        return found
    return Forecast.of(model, found.filtered, found.prior, found.is_bound)


def burst_bound(model: Model, traffic: Traffic, max_delay: int, u: Array, control: LossChain) -> Forecast:
    """For a constant input: the error of the best linear filter, which holds on any two-state link.

    To second order, v - m is the first-order process v+ - m = (1 - fail - recover) (v - m) + white noise,
    of variance m (1 - m). So it can be estimated as one more state.
    """
    fail, recover = control.fail_and_recover()
    n, pole, variance = len(model.A), 1 - fail - recover, control.mean_loss * (1 - control.mean_loss)
    A, Q = np.pad(model.A, (0, 1)), np.pad(model.Q, (0, 1))
    A[:n, n], A[n, n], Q[n, n] = model.B @ u, pole, variance * (1 - pole**2)
    wider = kalman_forecast(
        Model(A=A, C=np.pad(model.C, ((0, 0), (0, 1))), Q=Q, R=model.R), traffic, max_delay
    )
    if wider.filtered is None or wider.prior is None:
        return wider
    return Forecast.of(model, wider.filtered, wider.prior, is_bound=True)
