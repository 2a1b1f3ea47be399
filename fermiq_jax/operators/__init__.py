"""Operators on Fock space: strings of ladder operators, Hamiltonians and models."""
