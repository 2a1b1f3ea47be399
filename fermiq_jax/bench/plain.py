"""The sampler as one would first write it: a `vmap` over `jnp.linalg`, at k = s = 0.

A point is a whitened Wishart matrix, X = L⁻¹ (Im W) L⁻ᵀ with L Lᵀ = Re W, and w = √det(I − X′X).
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

Matrix = Float[Array, "n n"]


def draw(key: PRNGKeyArray, state: Matrix) -> Matrix:
    """One point of the state's size and type, from the reference distribution."""
    # A square complex Ginibre matrix gives a Wishart matrix at k = 0 with no slow gamma variates.
    t = jax.random.normal(key, state.shape, jnp.result_type(state, 1j))
    wishart = t @ t.conj().T
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(wishart.real))
    return whiten @ wishart.imag @ whiten.T


def _inside(key: PRNGKeyArray, state: Matrix) -> Bool[Array, ""]:
    upper = jnp.triu(jax.random.uniform(key, state.shape, state.dtype, -1, 1), 1)
    x = upper - upper.T
    return jnp.isfinite(jnp.linalg.cholesky(jnp.eye(len(x), dtype=x.dtype) + x @ x)).all()


def _weighted(key: PRNGKeyArray, state: Matrix) -> Matrix:
    n = len(state)
    x = draw(key, state)
    weight = jnp.sqrt(jnp.abs(jnp.linalg.det(jnp.eye(n, dtype=x.dtype) - state @ x)))
    return (2 * n - 1) * weight * x


@functools.partial(jax.jit, static_argnums=(0, 1))
def sums(name: str, draws: int, key: PRNGKeyArray, state: Matrix) -> tuple[Array, Array]:
    """Of the values and their squares: for "rejection" 0 or 1, and else the Green's function."""
    with jax.default_matmul_precision("highest"):
        one = _inside if name == "rejection" else _weighted
        terms = jax.vmap(one, (0, None))(jax.random.split(key, draws), state)
    return terms.sum(axis=0), (terms * terms).sum(axis=0)
