"""`farstate compare`: many runs of many variants of one scenario."""
