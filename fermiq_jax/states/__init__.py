"""One file for each kind of state, with its kernels beside it."""
