"""The arithmetic of filtering. Estimators import it from here, whichever implementation is behind it."""

from runtime.kernels.reference import kalman_pass, predict, prior, saturate, static_gain_pass, update

__all__ = ["kalman_pass", "predict", "prior", "saturate", "static_gain_pass", "update"]
