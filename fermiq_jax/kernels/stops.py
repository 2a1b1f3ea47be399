"""Traced values that cannot be used stop the program when it runs.

An exported program cannot call the host, so there they become NaN.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.kernels.dispatch import either
from fermiq_jax.kernels.tiling import may_call_the_host


def unless(is_faulty: Bool[Numbers, ""], value: Numbers | float, message: str) -> Array:
    """`value`, to be used from here on."""
    if may_call_the_host():
        # An export has no platform's name.
        is_faulty = either(lambda a: eqx.error_if(a, a, message), lambda a: a, bool, is_faulty)
    return jnp.where(is_faulty, jnp.nan, value)
