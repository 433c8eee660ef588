"""From a scenario to the cores of its nodes."""
