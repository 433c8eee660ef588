"""`farstate design`: stability and error, worked out before a run."""
