"""Following a run, however it is driven: its score, its outputs and its files."""
