"""Running nodes: together as processes, together on the virtual clock, or one at a time."""
