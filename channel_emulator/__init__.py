"""An impaired network between any two programs. It never looks inside a payload."""
