"""Running nodes: together as processes, on the virtual clock, one at a time, or over a log."""
