"""Carrying out a plan: devices, hosts, signals and progress."""
