"""Nodes and broker at 1 kHz, paused, killed and restarted at random. docs/testing.md has the method."""
