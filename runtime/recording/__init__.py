"""Recordings in MCAP. docs/recording.md describes their contents."""
