"""Speed, as ratios to peers measured in the same run. docs/speed.md has the method."""
