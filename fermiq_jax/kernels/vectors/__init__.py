"""Operators and determinants acting on vectors of Fock space."""
