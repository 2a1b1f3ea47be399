"""States given on Fock space: vectors and density matrices."""
