"""The scenario file: reading it, its sections, and checking them against each other.

A section that a node reads for itself is in that node's `settings.py`.
"""
