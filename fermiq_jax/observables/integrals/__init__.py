"""Integrals over the space: of 1, of Q, of Q ln Q and of a function of your own."""
