"""`export`: a scenario's sensor and its fixed-gain estimators, as C."""
