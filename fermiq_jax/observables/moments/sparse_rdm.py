"""The 2-RDM from permutation records. Each measures only C(M, 2) strings of four Majoranas.

Those are added up by index over a group of settings, and only the sums become entries of the RDM.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fermiq_jax.common.arrays import Numbers, total
from fermiq_jax.engine.observable import Origin
from fermiq_jax.kernels.tile import Tile

# Smaller groups would cost more to convert than to fill, and fewer leave the error bar rough.
_FEWEST_GROUPS = 100
_SMALLEST_GROUP = 8
_MOST_MODES = 48


def sparse_group(origin: Origin) -> int:
    """How many settings to sum at once, or 0 if this path does not pay."""
    modes = origin.space.modes
    group = min(origin.draws // _FEWEST_GROUPS, origin.most_grouped, 8 * modes**2)
    suits = origin.sparse and 3 <= modes <= _MOST_MODES and group >= _SMALLEST_GROUP
    return 1 << group.bit_length() - 1 if suits else 0


def string_sums(
    signed: Int[Array, "lanes n"],
    bits: Bool[Array, "lanes m"],
    weights: Float[Array, "groups size"],
    factors: Float[Array, "3"],
    tile: Tile,
) -> Float[Array, "groups strings"]:
    """Σ weight · Pf X_S / λ_r, for the pairs and then the quadruples S, each by its rank."""
    m = bits.shape[1]
    groups, size = weights.shape
    j, k = np.triu_indices(m, 1)
    pairs = math.comb(2 * m, 2)
    strings = count_strings(m)

    def measured(signed: Array, bits: Array) -> tuple[Array, Array, Array]:
        a, b = jnp.split(signed.T, 2)
        flipped = bits.T ^ (a < 0) ^ (b < 0) ^ (jnp.abs(a) > jnp.abs(b))
        return jnp.minimum(abs(a), abs(b)) - 1, jnp.maximum(abs(a), abs(b)) - 1, flipped

    def terms(low: Array, high: Array, flipped: Array, weight: Array) -> tuple[Array, Array]:
        inner = jnp.maximum(low[j], low[k]), jnp.minimum(high[j], high[k])
        ends = jnp.minimum(low[j], low[k]), jnp.maximum(high[j], high[k])
        crossed = (inner[0] < inner[1]) & ((low[j] < low[k]) == (high[j] < high[k]))
        ranks = (
            _rank(low, high),
            pairs + _rank(ends[0], jnp.minimum(*inner), jnp.maximum(*inner), ends[1]),
        )
        signs = flipped, flipped[j] ^ flipped[k] ^ crossed
        values = [jnp.where(s, -f, f) * weight for s, f in zip(signs, factors[1:], strict=True)]
        first = lax.iota(jnp.int32, tile.lanes)[None] // size * strings
        return jnp.concatenate(ranks) + first, jnp.concatenate(values)

    places, values = tile.stage(terms, *tile.stage(measured, signed, bits), weights.reshape(1, -1))
    sums = jnp.zeros(groups * strings, values.dtype)
    return sums.at[places.ravel()].add(values.ravel(), mode="promise_in_bounds").reshape(groups, -1)


def count_strings(modes: int) -> int:
    """Those of two and of four Majoranas."""
    return math.comb(2 * modes, 2) + math.comb(2 * modes, 4)


def _rank(*ascending: Numbers) -> Numbers:
    """A set's place among those of its size: Σ C(s_i, i + 1)."""
    falling = (math.prod(s - d for d in range(i + 1)) for i, s in enumerate(ascending))
    return total(product // math.factorial(i + 1) for i, product in enumerate(falling))


@functools.lru_cache(maxsize=2)
def entry_table(
    modes: int,
) -> tuple[Int[np.ndarray, "8 2 entries"], Float[np.ndarray, "8 2 entries"]]:
    """The strings in the real and the imaginary part of each entry, and their coefficients.

    Entries are a†_p a†_q a_r a_s with p < q, r < s and (p, q) ≤ (r, s). Constants are left out.
    """
    from scipy import sparse

    pairs = np.stack(np.triu_indices(modes, 1)).astype(np.int32)
    left, right = np.triu_indices(pairs.shape[1])
    second = np.array(list(itertools.product((0, 1), repeat=4)), np.int32).T[..., None]
    gammas = list(np.concatenate([pairs[:, left], pairs[:, right]])[:, None] + modes * second)
    # a† = (γ + iγ′)/2, a = (γ − iγ′)/2, and each exchange is two quarter turns.
    power_of_i = second[0] + second[1] - second[2] - second[3] + np.zeros_like(gammas[0])
    for i in (0, 1, 2, 0, 1, 0):
        a, b = gammas[i : i + 2]
        gammas[i : i + 2] = (np.minimum(a, b), np.maximum(a, b))
        power_of_i = power_of_i + 2 * (a > b)
    w, x, y, z = gammas
    short = (w == x) | (x == y) | (y == z)
    two = _rank(np.where(w == x, y, w), np.where((y == z) & (w != x), x, z))
    ranks = np.where(short, two, math.comb(2 * modes, 2) + _rank(w, x, y, z))
    power_of_i = (power_of_i - np.where(short, 1, 2)) % 4
    kept = (w != x) | (y != z)
    rows = power_of_i % 2 * len(left) + np.arange(len(left))
    terms = (
        (np.where(power_of_i < 2, 1, -1).astype(np.float32) / 16)[kept],
        (rows[kept], ranks[kept]),
    )
    table = sparse.csr_array(terms, (2 * len(left), count_strings(modes)))
    table.eliminate_zeros()
    slots = table.indptr[:-1] + np.arange(8)[:, None]
    used = slots < table.indptr[1:]
    slots = np.minimum(slots, table.nnz - 1)
    places = table.indices[slots].astype(np.int32)
    coefficients = table.data[slots] * used
    return places.reshape(8, 2, -1), coefficients.reshape(8, 2, -1)
