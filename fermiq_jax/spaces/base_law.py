"""Exact draws from the base law p = S / (2^M 𝒩), as rotations of tridiagonal matrices."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fermiq_jax.kernels.arrays import inverse_root, real_dtype, total
from fermiq_jax.kernels.beta import BetaTable
from fermiq_jax.kernels.rotation import Reflections
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.radial import radial_law
from fermiq_jax.spaces.space import Law, Points
from fermiq_jax.spaces.spectrum import SpectrumSampler


class BaseLaw(Law):
    """k and s enter through arrays only, so new values do not recompile.

    `betas` serves s = 0, `spectrum` serves any s, and the pure space needs neither.
    """

    modes: int = eqx.field(static=True)
    betas: BetaTable | None
    spectrum: SpectrumSampler | None

    def draw(self, tile: Tile) -> Points:
        n = 2 * self.modes
        if self.betas is None:
            zeta, log_det = self.eigenvalues(tile)
            couplings, largest = paired_couplings(zeta), n
        else:
            logits = self.betas.logits(tile).astype(real_dtype())[::-1]
            couplings, largest = tile.stage(_tridiagonal_couplings, logits), n - 1
            log_det = -2 * total(jax.nn.softplus(logits))
        reflections = Reflections.draw(tile, largest, couplings.dtype)
        return Points(reflections.rotate(tile, tile.stage(reflections.orient, couplings)), log_det)

    def eigenvalues(self, tile: Tile) -> tuple[Float[Array, "m lanes"], Float[Array, "lanes"]]:
        """|ζ_j|, and ln det(I + X²), which is left at 0 in the pure space."""
        if self.spectrum is None:
            return jnp.ones((self.modes, tile.lanes)), jnp.zeros(tile.lanes)
        logits = self.spectrum.logits(tile).astype(real_dtype())
        zeta = tile.stage(lambda y: jnp.sqrt(jax.nn.sigmoid(y)), logits)
        return zeta, -2 * total(jax.nn.softplus(logits))


def paired_couplings(zeta: Float[Array, "m lanes"]) -> Float[Array, "2*m-1 lanes"]:
    """ζ_0, 0, ζ_1, 0, …: the couplings of a matrix in its normal form."""
    return jnp.stack([zeta, jnp.zeros_like(zeta)], axis=1).reshape(2 * len(zeta), -1)[:-1]


def _tridiagonal_couplings(logits: Array) -> Array:
    """t_p² = b_p (1 − b_{p−1})."""
    before = jnp.pad(logits[:-1], ((1, 0), (0, 0)), constant_values=-jnp.inf)
    return inverse_root((1 + jnp.exp(-logits)) * (1 + jnp.exp(before)))


@functools.lru_cache(maxsize=64)
def column_betas(columns: int, k: float) -> BetaTable:
    """Row m − 1 is Beta(m/2, (m + 1)/2 + k), for the column that has m entries."""
    m = np.arange(1, columns + 1)
    return BetaTable.build(m / 2, (m + 1) / 2 + k)


@functools.lru_cache(maxsize=64)
def spectrum_sampler(modes: int, k: float, s: float) -> SpectrumSampler:
    return SpectrumSampler.build(radial_law(modes, k, s))
