"""Predicted, claimed and measured error, over scenarios drawn at random."""
