"""The correlations again, by the moment formula of the Slater space."""
