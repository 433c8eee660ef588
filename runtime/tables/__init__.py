"""Tables in text files: logs, truth, traces and results."""
