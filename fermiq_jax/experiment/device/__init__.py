"""What goes to a device and what comes back: circuits and counts."""
