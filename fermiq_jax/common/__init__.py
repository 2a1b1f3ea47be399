"""What every layer uses: limits of size, plain arguments, array helpers and the registry."""
