"""Ground that all three nodes share. Nothing here knows of any one node."""
