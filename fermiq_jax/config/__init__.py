"""From text to a checked config, and from that to a plan. Nothing here runs on a device."""
