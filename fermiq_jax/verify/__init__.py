"""The claims of Rosales-Zárate and Drummond, and of the Slater space, each by another route."""

from fermiq_jax.verify import determinants, distributions, integrals, operators

CLAIMS = (*integrals.CLAIMS, *operators.CLAIMS, *distributions.CLAIMS, *determinants.CLAIMS)
