"""The mathematics from which nodes work out their gains."""
