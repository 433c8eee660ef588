"""State-space models from a log: of what the inputs do, or of a plant that only noise drives."""
