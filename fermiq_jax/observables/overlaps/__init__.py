"""Overlaps of the state with a target, or with itself."""
