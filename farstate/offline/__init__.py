"""Filtering and smoothing a whole log or recording, with no network."""
