"""The live page and the metrics. A process of their own serves them, so no browser can hold up a node."""
