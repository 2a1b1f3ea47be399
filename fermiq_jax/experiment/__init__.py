"""Measurements on a device."""
