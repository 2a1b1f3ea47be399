from fermiq_jax.cli.app import main

main()
