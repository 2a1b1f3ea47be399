"""Linear algebra from a library, on batches of matrices.

On a CPU, jaxlib 0.10 spreads a batched LAPACK call over its thread pool, and waits for it on one of
those threads. As many such calls at once as there are threads never end. Single matrices are safe.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from fermiq_jax.kernels.tile import Out
from fermiq_jax.kernels.tiling import current_platform


def each_matrix(function: Callable[[Array], Out], a: Float[Array, "*batch n n"]) -> Out:
    """`function` of one matrix, for every matrix of `a`."""
    if a.ndim == 2:
        return function(a)
    flat = a.reshape(-1, *a.shape[-2:])
    values = lax.map(function, flat) if current_platform() == "cpu" else jax.vmap(function)(flat)
    return jax.tree.map(lambda v: v.reshape(a.shape[:-2] + v.shape[1:]), values)


def log_determinant(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """ln |det a|."""
    return _compiled(_log_determinant, current_platform(), a)


def cholesky(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The lower factor. It is NaN where a matrix is not positive."""
    return _compiled(jnp.linalg.cholesky, current_platform(), a)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[[Array], Array], platform: str, a: Array) -> Array:
    """Outside `jit`, the loop would be compiled at every call. The platform is part of the key."""
    return each_matrix(function, a)


def _log_determinant(a: Float[Array, "n n"]) -> Float[Array, ""]:
    return jnp.linalg.slogdet(a)[1]
