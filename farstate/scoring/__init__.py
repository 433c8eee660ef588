"""What came of a run: its errors, its course and its summary."""
