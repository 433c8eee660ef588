"""Running cores in this process: all three on the virtual clock, one on its own, or a fleet."""
