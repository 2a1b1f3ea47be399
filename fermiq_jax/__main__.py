"""`python -m fermiq_jax` is the command `fermiq`."""

from fermiq_jax.cli.app import main

main()
