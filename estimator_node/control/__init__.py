"""The controller's part of the estimator node."""
