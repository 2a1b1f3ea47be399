"""What a Hamiltonian and its jumps do to a covariance, a vector or a density matrix."""
