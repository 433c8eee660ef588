"""`farstate learn`: a model and its noise, from a log."""
