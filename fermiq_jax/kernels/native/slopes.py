"""The derivative of a native weight, by a second kernel that gives w and its slopes at once.

For a state with the parameters θ, dw = Σ_i (∂w/∂θ_i) dθ_i at each point X. That is one product
with the slopes, in forward and in reverse mode, so no loop of a kernel is ever run backwards.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import matmul

# Each takes (θ, the points, what else it needs). The last has no part in a derivative.
Weigh = Callable[[Array, Array, PyTree], Float[Array, "lanes"]]
Slopes = Callable[[Array, Array, PyTree], tuple[Float[Array, "lanes"], Float[Array, "size lanes"]]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_slopes(
    weigh: Weigh, slopes: Slopes, parameters: Array, x: Array, fixed: PyTree
) -> Float[Array, "lanes"]:
    """`weigh(parameters, x, fixed)`, which `slopes` differentiates in the flattened parameters."""
    return weigh(parameters, x, fixed)


@functools.partial(with_slopes.defjvp, symbolic_zeros=True)
def _(weigh: Weigh, slopes: Slopes, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    parameters, x, fixed = primals
    change, motion, _ = tangents
    if isinstance(change, SymbolicZero):
        change = jnp.zeros_like(parameters)
    if not isinstance(motion, SymbolicZero):
        return jax.jvp(lambda theta, at: weigh(theta, at, fixed), (parameters, x), (change, motion))
    w, by_parameter = slopes(parameters, x, fixed)
    return w, matmul(change.ravel(), by_parameter)
