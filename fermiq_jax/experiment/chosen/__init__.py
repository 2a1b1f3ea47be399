"""Settings that were chosen: what they cover, and the estimate of least variance."""
