"""Text, tables and arrays on disk, as people and their programs save them. No JAX, no physics."""
