"""Recording what the estimator node was given, and giving it to one again."""
