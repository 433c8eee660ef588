"""The linear plant: its matrices, their validation, and ready-made examples."""
