"""Choosing the settings and the shots that measure given operators with the least variance."""
