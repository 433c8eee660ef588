"""One estimator for each of many streams, in one process."""
