"""The domain, its coordinates and closed forms, and the samplers of its base law."""
