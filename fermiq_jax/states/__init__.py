"""States, Hamiltonians and models, and stored draws of a state."""
