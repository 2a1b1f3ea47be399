"""Small array helpers shared by every layer."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

# Accelerators multiply float32 at reduced precision unless told otherwise.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def real_dtype() -> np.dtype:
    """float64 or float32, as JAX is set."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def as_inexact(values: Any) -> Inexact[Array, "..."]:
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def concrete(values: Any) -> np.ndarray | None:
    """The values on the host, or None while JAX is tracing them."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return None
    return np.asarray(values)


def total(terms: Iterable[Any]) -> Any:
    """An unrolled sum. On a CPU it vectorises over lanes, which `jnp.sum` does not."""
    return functools.reduce(operator.add, terms)


def skew(a: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    return (a - a.mT) / 2


def safe_sqrt(a: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """√a, with value and slope zero where a ≤ 0. NaN stays NaN."""
    vanishes = a <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, a)))


def inverse_root(a: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """1 / √a. XLA's own rsqrt takes six times as long on a CPU."""
    return jnp.sqrt(1 / a)


def lanes_first(a: Array) -> Array:
    return jnp.moveaxis(a, -1, 0)


def lanes_last(a: Array) -> Array:
    return jnp.moveaxis(a, 0, -1)
