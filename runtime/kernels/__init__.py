"""The arithmetic of filtering. Estimators import it from here, whichever implementation is behind it."""

from runtime.kernels.mixture import mixture_predict, mixture_update
from runtime.kernels.reference import kalman_pass, predict, prior, saturate, static_gain_pass, update

__all__ = [
    "kalman_pass",
    "mixture_predict",
    "mixture_update",
    "predict",
    "prior",
    "saturate",
    "static_gain_pass",
    "update",
]
