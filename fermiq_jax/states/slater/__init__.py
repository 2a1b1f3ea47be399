"""States with fixed numbers of particles, and what the Slater space asks of them."""
