"""The derivative of a weight, by a second kernel that gives w and its slopes at once.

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
from fermiq_jax.kernels.tile import Tile

# Each takes (the tile, the points, θ, what else it needs). The last have no part in a derivative.
Weigh = Callable[..., Float[Array, "lanes"]]
Slopes = Callable[..., tuple[Float[Array, "lanes"], Float[Array, "size lanes"]]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_slopes(
    weigh: Weigh, slopes: Slopes, tile: Tile, x: Array, parameters: Array, fixed: PyTree
) -> Float[Array, "lanes"]:
    """`weigh`, which `slopes` differentiates in the flattened parameters."""
    return weigh(tile, x, parameters, *fixed)


@functools.partial(with_slopes.defjvp, symbolic_zeros=True)
def _(weigh: Weigh, slopes: Slopes, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    tile, x, parameters, fixed = primals
    _, motion, change, _ = tangents
    if isinstance(change, SymbolicZero):
        change = jnp.zeros_like(parameters)
    if not isinstance(motion, SymbolicZero):
        return jax.jvp(lambda *own: weigh(tile, *own, *fixed), (x, parameters), (motion, change))
    w, by_parameter = slopes(tile, x, parameters, *fixed)
    return w, matmul(change.ravel(), by_parameter)
