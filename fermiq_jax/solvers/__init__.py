"""New states from Hamiltonians and from other states."""
