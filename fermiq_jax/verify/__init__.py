"""The claims of Rosales-Zárate and Drummond, each recomputed by an independent route."""

from fermiq_jax.verify import distributions, integrals, operators

CLAIMS = (*integrals.CLAIMS, *operators.CLAIMS, *distributions.CLAIMS)
