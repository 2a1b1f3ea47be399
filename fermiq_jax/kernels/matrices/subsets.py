"""Sums over the Pfaffians of all principal submatrices.

A subset is an integer whose bits mark its members, with index 0 the most significant.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from fermiq_jax.common.arrays import Numbers, namespace, total
from fermiq_jax.kernels.tile import Tile, plain_tile


def bit_sign(bits: Int[Numbers, "*shape"], dtype: np.dtype) -> Inexact[Array, "*shape"]:
    """−1 where an odd number of bits is set, and 1 elsewhere."""
    xp = namespace(bits)
    return xp.where(xp.bitwise_count(bits) & 1, -1, 1).astype(dtype)


def toggle(a: Array, member: int) -> Array:
    """a[s] → a[s with `member` toggled], along the first axis."""
    return jnp.flip(a.reshape(2**member, 2, -1, *a.shape[1:]), 1).reshape(a.shape)


def pfaffian_sum(
    coefficients: Inexact[Array, "subsets"], x: Inexact[Array, "n n lanes"], tile: Tile
) -> Inexact[Array, "lanes"]:
    """Σ_S c_S Pf(x_S), by Horner's rule in the first row, in n 2ⁿ steps."""

    def absorb_first_row(c: Array, row: Array) -> Array:
        without, within = jnp.split(c, 2)
        subset = lax.iota(jnp.int32, len(within))
        rest = len(row)
        terms = [without]
        for q in range(rest):
            sign = bit_sign(subset >> rest - q, c.dtype)
            absent = subset >> rest - 1 - q & 1 == 0
            terms.append(jnp.where(absent, sign, 0)[:, None] * toggle(within, q) * row[q])
        return total(terms)

    c = coefficients[:, None]
    for p in range(len(x) - 1):
        c = tile.stage(absorb_first_row, c, x[p, p + 1 :])
    return c[0]


def all_pfaffians(x: Inexact[Array, "n n"]) -> Inexact[Array, "subsets"]:
    """Pf(x_S) for every subset S: the transpose of `pfaffian_sum`."""
    tile = plain_tile(1)
    _, transpose = jax.vjp(
        lambda c: pfaffian_sum(c, x[..., None], tile)[0], jnp.zeros(2 ** len(x), x.dtype)
    )
    return transpose(jnp.ones((), x.dtype))[0]
