"""From the record of a real link to a model of it."""
