"""Exact draws of the eigenvalues, as a projection determinantal process."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float32

from fermiq_jax.kernels.arrays import inverse_root, total
from fermiq_jax.kernels.tile import Stream, Tile
from fermiq_jax.kernels.variates import NORMAL_RANGE
from fermiq_jax.spaces.radial import RadialLaw

_KNOTS = 2**14


class SpectrumSampler(eqx.Module):
    """The arrays of a `RadialLaw` that a device needs. All are float32, as variates are."""

    quantiles: Float32[Array | np.ndarray, "knots"]
    centres: Float32[Array | np.ndarray, "m"]
    couplings: Float32[Array | np.ndarray, "m"]
    direction: Float32[Array | np.ndarray, ""]

    @classmethod
    def build(cls, law: RadialLaw) -> Self:
        quantiles = law.quantiles(np.linspace(-NORMAL_RANGE, NORMAL_RANGE, _KNOTS))
        arrays = quantiles, law.centres, law.couplings, -1 if law.mirrored else 1
        return cls(*(np.array(a, np.float32) for a in arrays))

    def logits(self, tile: Tile) -> Float32[Array, "m lanes"]:
        """ln(x_j / (1 − x_j)), in random order.

        Candidates come from the one-eigenvalue density. Each is kept with the probability that
        its vector of polynomials has outside the span of those kept before.
        """
        modes, lanes = len(self.centres), tile.lanes
        slots = np.arange(modes, dtype=np.int32)[:, None]

        def project(basis: Array, vector: Array) -> Array:
            overlaps = tile.stage(_combine, basis.swapaxes(0, 1), vector)
            return tile.stage(lambda b, c, v: v - _combine(b, c), basis, overlaps, vector)

        def propose(state: tuple) -> tuple:
            attempt, found, logits, basis = state
            fresh = tile.fork(attempt)
            logit = tile.stage(self._quantile, fresh.normal(Stream.RADIAL_PROPOSAL, 1)[0])
            outside = project(basis, project(basis, self._unit_polynomials(tile, logit)))
            chance = tile.stage(_combine, outside, outside)
            kept = fresh.uniform(Stream.RADIAL_ACCEPT, 1)[0] < chance
            here, unit = tile.stage(
                lambda: (kept & (slots == found), outside * inverse_root(chance))
            )
            logits, basis = jnp.where(here, logit, logits), jnp.where(here[:, None], unit, basis)
            return attempt + 1, found + kept, logits, basis

        start = (
            jnp.uint32(0),
            jnp.where(tile.wanted, 0, modes).astype(jnp.int32),
            jnp.zeros((modes, lanes), jnp.float32),
            jnp.zeros((modes, modes, lanes), jnp.float32),
        )
        return lax.while_loop(lambda state: jnp.any(state[1] < modes), propose, start)[2]

    def _quantile(self, score: Array) -> Array:
        position = (score / NORMAL_RANGE + 1) * ((_KNOTS - 1) / 2)
        knot, table = position.astype(jnp.int32), jnp.asarray(self.quantiles)
        below, above = (jnp.take(table, i, mode="clip") for i in (knot, knot + 1))
        return below + (position - knot.astype(jnp.float32)) * (above - below)

    def _unit_polynomials(self, tile: Tile, logit: Array) -> Float[Array, "m lanes"]:
        """(p_0 … p_{M−1}) at a point, normalised. Running logarithms keep it from overflowing."""
        t = jax.nn.sigmoid(self.direction * logit)

        def advance(carry: tuple, step: tuple) -> tuple[tuple, tuple]:
            (previous, current, log_size), (centre, behind, ahead) = carry, step
            following = ((t - centre) * current - behind * previous) / ahead
            size = jnp.maximum(jnp.abs(following), jnp.abs(current))
            return (current / size, following / size, log_size + jnp.log(size)), (current, log_size)

        zero = jnp.zeros_like(t)
        steps = self.centres, jnp.roll(self.couplings, 1), self.couplings
        _, (values, logs) = lax.scan(advance, (zero, zero + 1, zero), steps)
        values = tile.stage(lambda: values * jnp.exp(logs - logs.max(axis=0)))
        return tile.stage(lambda v: v * inverse_root(_combine(v, v)), values)


def _combine(rows: Array, weights: Array) -> Array:
    """Σ_j rows[j] weights[j], lane by lane."""
    return total(rows[j] * weights[j] for j in range(len(rows)))
