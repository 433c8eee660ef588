"""The estimator node says which sensors may send in each step."""
