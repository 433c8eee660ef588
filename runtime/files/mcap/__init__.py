"""The MCAP files that hold a recording. `farstate.recording` decides what goes into them."""
