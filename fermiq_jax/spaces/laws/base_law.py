"""Exact draws from the reference distribution p = S / (2^M 𝒩), by tridiagonal matrices.

p is invariant under rotations, so X is a random rotation of a tridiagonal matrix T. At s = 0 its
couplings are T[p, p+1]² = b_p (1 − b_p−1), with independent b ~ Beta(m/2, (m + 1)/2 + k) for the
row that has m entries. At other s, T holds eigenvalues that were drawn.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fermiq_jax.common.arrays import inverse_root, real_dtype, total
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.beta import BetaTable
from fermiq_jax.kernels.matrices.rotation import rotated
from fermiq_jax.kernels.table import operation
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.laws.radial import radial_distribution
from fermiq_jax.spaces.laws.spectrum import SpectrumSampler
from fermiq_jax.spaces.space import Distribution, Points


class ReferenceDistribution(Distribution):
    """k and s enter through arrays only, so new values do not recompile.

    `betas` serves s = 0, `spectrum` serves any s, and the pure space needs neither.
    """

    modes: int = eqx.field(static=True)
    betas: BetaTable | None
    spectrum: SpectrumSampler | None

    @property
    def largest_reflection(self) -> int:
        return 2 * self.modes - (self.betas is not None)

    def draw(self, tile: Tile) -> Points:
        couplings, log_det = self.couplings(tile)
        x = rotated(tile, couplings, largest=self.largest_reflection, orient=True)
        return Points(x, log_det)

    def couplings(
        self, tile: Tile, logs: bool = True
    ) -> tuple[Float[Array, "n-1 lanes"], Float[Array, "lanes"]]:
        """Those of the tridiagonal matrix, up to their signs, and with `logs` ln det(I + X²)."""
        if self.betas is not None:
            return beta_couplings(tile, self.betas, logs=logs)
        zeta, log_det = self.eigenvalues(tile)
        return paired_couplings(zeta), log_det

    def eigenvalues(self, tile: Tile) -> tuple[Float[Array, "m lanes"], Float[Array, "lanes"]]:
        """|ζ_j|, and ln det(I + X²), which is left at 0 in the pure space."""
        if self.spectrum is None and self.betas is not None:
            problem = (
                "this sampler asks for eigenvalues, but its needs_eigenvalues says it does not"
            )
            raise InputError(f"{problem}; leave that member out")
        if self.spectrum is None:
            return jnp.ones((self.modes, tile.lanes)), jnp.zeros(tile.lanes)
        logits = self.spectrum.logits(tile).astype(real_dtype())
        zeta = tile.stage(lambda y: jnp.sqrt(jax.nn.sigmoid(y)), logits)
        return zeta, -2 * total(jax.nn.softplus(logits))


def paired_couplings(zeta: Float[Array, "m lanes"]) -> Float[Array, "2*m-1 lanes"]:
    """ζ_0, 0, ζ_1, 0, …: the couplings of a matrix in its normal form."""
    return jnp.stack([zeta, jnp.zeros_like(zeta)], axis=1).reshape(2 * len(zeta), -1)[:-1]


@operation
def beta_couplings(tile: Tile, betas: BetaTable, *, logs: bool) -> tuple[Array, Array]:
    """The couplings at s = 0, and ln det(I + X²), which is left at 0 without `logs`."""

    def coupling(logit: Array, before: Array) -> Array:
        """t_p² = b_p (1 − b_{p−1})."""
        return inverse_root((1 + jnp.exp(-logit)) * (1 + jnp.exp(before)))

    logits = tile.stage(lambda y: y.astype(real_dtype()), betas.logits(tile))
    before = jnp.concatenate([logits[1:], jnp.full_like(logits[:1], -jnp.inf)])
    log_det = -2 * total(tile.stage(jax.nn.softplus, logits)) if logs else jnp.zeros(tile.lanes)
    return tile.stage(coupling, logits, before)[::-1], log_det


@functools.lru_cache(maxsize=64)
def column_betas(columns: int, k: float) -> BetaTable:
    """Row m − 1 is Beta(m/2, (m + 1)/2 + k), for the column that has m entries."""
    m = np.arange(1, columns + 1)
    return BetaTable.build(m / 2, (m + 1) / 2 + k)


@functools.lru_cache(maxsize=64)
def spectrum_sampler(modes: int, k: float, s: float) -> SpectrumSampler:
    """That of the radial distribution, made once."""
    return SpectrumSampler.build(radial_distribution(modes, k, s))
