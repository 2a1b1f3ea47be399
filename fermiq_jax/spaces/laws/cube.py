"""Rejection sampling: entries uniform on (−1, 1), kept if I + X² > 0.

This is the method of Rosales-Zárate and Drummond, "Probabilistic Q-function distributions in
fermionic phase-space". The domain fills 11% of the cube at two modes, and 10⁻⁹ of it at four.
"""

import functools
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Float32, Int32, UInt32

from fermiq_jax.common.arrays import Scalar, lanes_first, real_dtype, total
from fermiq_jax.kernels.matrices.pfaffian import pfaffian_expander
from fermiq_jax.kernels.matrices.triangles import from_triangle
from fermiq_jax.kernels.table import operation
from fermiq_jax.kernels.tile import Stream, Tile
from fermiq_jax.spaces.coordinates import in_domain, log_det
from fermiq_jax.spaces.space import Points, Proposal

_LARGEST_POLYNOMIAL_TEST = 4
_SIEVED_ENTRIES = 16
# The sieve leaves room for its own rounding. The polynomial test has the last word.
_SIEVE_BOUND = np.float32(1.001)


class CubeDraws(NamedTuple):
    """Matrices from the cube, whether each is in the domain, and what S needs of it."""

    x: Float[Array, "n n lanes"]
    accepted: Bool[Array, "lanes"]
    log_det: Float[Array, "lanes"]
    half_norm: Float[Array, "lanes"]  # Σ ζ_j² = −Tr X² / 2


def _entries(tile: Tile, count: int) -> Float32[Array, "count lanes"]:
    """Odd multiples of 2⁻²³. The first four bits of the sizes of 16 come from one counter."""

    def joined(bits: Array, entry: Array) -> Array:
        bits, entry, first, second = jnp.broadcast_arrays(bits, entry, *words)
        sieved = jnp.where(entry < 8, first, second) >> 4 * (entry % 8)
        leading = jnp.where(entry < _SIEVED_ENTRIES, sieved, bits) & 15
        size = (leading << 19 | bits >> 12 & 2**19 - 1 | 1).astype(jnp.int32)
        return jnp.where(bits >> 31 == 0, size, -size).astype(jnp.float32) * 2.0**-23

    words = tile.words(Stream.SIEVE, np.uint32(0))
    entries = np.arange(count, dtype=np.uint32)[:, None]
    return tile.stage(joined, tile.bits(Stream.CUBE, count), entries)


def draw_cube(modes: int, tile: Tile) -> CubeDraws:
    """Up to four modes, the test is a polynomial in the entries."""
    entries = _entries(tile, math.comb(2 * modes, 2)).astype(real_dtype())
    x = from_triangle(entries)
    if modes > _LARGEST_POLYNOMIAL_TEST:
        batch = lanes_first(x)
        return CubeDraws(x, in_domain(batch, 0), log_det(batch), jnp.sum(entries**2, axis=0))
    return CubeDraws(x, *_polynomial_test(tile, modes, entries))


def _polynomial_test(tile: Tile, modes: int, entries: Array) -> tuple[Array, Array, Array]:
    n = 2 * modes
    place = {pair: index for index, pair in enumerate(itertools.combinations(range(n), 2))}

    def symmetric_functions(entries: Array) -> list[Array]:
        """e_r(ζ²) = Σ Pf(X_S)² over the subsets S of size 2r."""
        minor = pfaffian_expander(lambda p, q: entries[place[p, q]])
        subsets = (itertools.combinations(range(n), 2 * r) for r in range(1, modes + 1))
        return [total(minor(subset) ** 2 for subset in level) for level in subsets]

    e = tile.stage(symmetric_functions, entries)
    # Every 1 − ζ_j² is positive exactly when all their symmetric functions are.
    gaps = [
        math.comb(modes, r)
        + total((-1) ** j * math.comb(modes - j, r - j) * e[j - 1] for j in range(1, r + 1))
        for r in range(1, modes + 1)
    ]
    accepted = functools.reduce(jnp.minimum, gaps) > 0
    return accepted, 2 * jnp.log(jnp.where(accepted, gaps[-1], 1)), e[0]


@operation
def sieve(
    tile: Tile, bound: Float32[Array, ""], *, modes: int
) -> tuple[UInt32[Array, "lanes"], Int32[Array, ""]]:
    """The draws whose rows may be shorter than 1, and that have bound · I + X² > 0, in order.

    Beside them stands how many were looked at. A fast form looks at far more than a tileful, and
    may let more pass. The lanes that are left over hold `tile.count`.
    """
    entries = _entries(tile, math.comb(2 * modes, 2))
    sieved = np.arange(len(entries))[:, None] < _SIEVED_ENTRIES
    leading = from_triangle(jnp.floor(16 * abs(entries)) * sieved)
    passes = (jnp.sum(leading**2, axis=1) < 256).all(axis=0) & tile.wanted
    passes &= _polynomial_test(tile, modes, entries / jnp.sqrt(bound))[0]
    picked = jnp.where(passes, tile.places, tile.count.astype(jnp.uint32))
    return jnp.sort(picked), jnp.minimum(tile.count, tile.lanes)


class Cube(Proposal):
    """Cube draws, with weight exp(log_scale) S inside the domain."""

    modes: int = eqx.field(static=True)
    k: Scalar
    s: Scalar
    log_scale: Scalar

    @property
    def has_sieve(self) -> bool:
        # With fewer modes it would pass too many to pay.
        return self.modes in (3, 4)

    def sieve(self, tile: Tile) -> tuple[UInt32[Array, "lanes"], Int32[Array, ""]]:
        return sieve(tile, jnp.asarray(_SIEVE_BOUND), modes=self.modes)

    def draw(self, tile: Tile) -> tuple[Points, Float[Array, "lanes"], Bool[Array, "lanes"]]:
        x, accepted, log_det, half_norm = draw_cube(self.modes, tile)
        # Rejected draws count for nothing. Shrinking them into the domain keeps f(x) finite.
        x = x * jnp.where(accepted, 1, 0.5 / self.modes).astype(x.dtype)
        log_weight = (self.k * log_det - self.s * half_norm) / 2 + self.log_scale
        weight = tile.stage(lambda: jnp.where(accepted, jnp.exp(log_weight), 0))
        return Points(x, log_det), weight, accepted
