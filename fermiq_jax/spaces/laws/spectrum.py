"""Exact draws of the eigenvalues ±iζ_j of X, as a projection determinantal process.

The x_j = ζ_j² have the density ∏_{i<j} (x_i − x_j)² ∏_j x_j^(−1/2) (1 − x_j)^k exp(−s x_j / 2).
That is a squared determinant of orthogonal polynomials, so they can be drawn one after another,
each by rejection.
"""

import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float32, Int32

from fermiq_jax.common.arrays import Numbers, inverse_root, total
from fermiq_jax.kernels.table import operation
from fermiq_jax.kernels.tile import Stream, Tile
from fermiq_jax.kernels.variates import (
    NORMAL_RANGE,
    normal_from_bits,
    uniform_from_bits,
)
from fermiq_jax.spaces.laws.radial import RadialDistribution

_KNOTS = 2**14
# The probability that a stage's tries all fail. Its last candidate then stands.
_LOG_FAILURE = -40 * math.log(2)


class SpectrumSampler(eqx.Module):
    """The arrays of a `RadialDistribution` that a device needs, in float32 as variates are."""

    quantiles: Float32[Numbers, "knots"]
    centres: Float32[Numbers, "m"]
    couplings: Float32[Numbers, "m"]
    direction: Float32[Numbers, ""]

    @classmethod
    def build(cls, distribution: RadialDistribution) -> Self:
        quantiles = distribution.quantiles(np.linspace(-NORMAL_RANGE, NORMAL_RANGE, _KNOTS))
        arrays = (
            quantiles,
            distribution.centres,
            distribution.couplings,
            -1 if distribution.mirrored else 1,
        )
        return cls(*(np.array(a, np.float32) for a in arrays))

    @property
    def tries(self) -> Int32[np.ndarray, "m"]:
        """Stage j keeps a candidate with a probability of 1 − j/M."""
        missed = np.arange(1, modes := len(self.centres)) / modes
        return np.append(1, np.ceil(_LOG_FAILURE / np.log(missed))).astype(np.int32)

    def logits(self, tile: Tile) -> Float32[Array, "m lanes"]:
        """ln(x_j / (1 − x_j)), in random order.

        Candidates come from the one-eigenvalue density. Each is kept with the probability that
        its vector of polynomials has outside the span of those kept before.
        """
        return spectrum_logits(tile, self)

    @property
    def packed(self) -> tuple[Numbers, ...]:
        """As the fast kernels take it."""
        return self.quantiles, self.centres, self.couplings, self.direction, self.tries

    def staged(self, tile: Tile) -> Float32[Array, "m lanes"]:
        modes = len(self.centres)

        def stage(outside: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            search = self._try_in_turn if tile.tiling.on_cpu else self._try_at_once
            logit = search(tile, outside, *step)
            kept = tile.stage(_combine, outside, self._unit_polynomials(tile, logit)[:, None])
            kept = tile.stage(lambda v: v * inverse_root(_combine(v, v)), kept)
            along = tile.stage(_combine, outside.swapaxes(0, 1), kept[:, None])
            return outside - along[:, None] * kept, logit

        identity = jnp.broadcast_to(
            np.eye(modes, dtype="f4")[..., None], (modes, modes, tile.lanes)
        )
        return lax.scan(
            stage, identity, (lax.iota(jnp.uint32, modes) << 16, jnp.asarray(self.tries))
        )[1]

    def _candidates(self, tile: Tile, outside: Array, counters: Array) -> tuple[Array, Array]:
        """A logit for each counter, and whether it is kept."""
        first, second = tile.words(Stream.SPECTRUM, counters[:, None])
        logits = tile.stage(self._quantile, tile.stage(normal_from_bits, first))
        values = self._unit_polynomials(tile, logits)
        parts = tile.stage(_combine, outside[:, :, None], values[:, None])
        return logits, (uniform_from_bits(second) + 1) / 2 < tile.stage(_combine, parts, parts)

    def _try_in_turn(self, tile: Tile, outside: Array, start: Array, tries: Array) -> Array:
        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, waiting, logit = state
            (fresh,), (kept,) = self._candidates(tile, outside, start + done[None].astype("u4"))
            return done + 1, waiting & ~kept, jnp.where(waiting, fresh, logit)

        first = jnp.int32(0), tile.wanted, jnp.zeros(tile.lanes, jnp.float32)
        return lax.while_loop(lambda s: (s[0] < tries) & jnp.any(s[1]), attempt, first)[2]

    def _try_at_once(self, tile: Tile, outside: Array, start: Array, tries: Array) -> Array:
        """An accelerator would wait for the host at each turn of a loop that may end early."""
        attempts = lax.iota(jnp.int32, int(self.tries[-1]))
        kept = self._candidates(tile, outside, start + attempts.astype(jnp.uint32))[1]
        first = jnp.min(jnp.where(kept, attempts[:, None], tries - 1), axis=0, initial=2**16)
        counter = start + jnp.minimum(first, tries - 1).astype(jnp.uint32)
        return self._quantile(normal_from_bits(tile.words(Stream.SPECTRUM, counter)[0]))

    def _quantile(self, score: Array) -> Array:
        position = (score / NORMAL_RANGE + 1) * ((_KNOTS - 1) / 2)
        knot = position.astype(jnp.int32)
        table = jnp.asarray(self.quantiles)
        below, above = (jnp.take(table, i, mode="clip") for i in (knot, knot + 1))
        return below + (position - knot.astype(jnp.float32)) * (above - below)

    def _unit_polynomials(self, tile: Tile, logit: Array) -> Float[Array, "m ... lanes"]:
        """(p_0 … p_{M−1}) at a point, normalised. Running logarithms keep it from overflowing."""
        t = jax.nn.sigmoid(self.direction * logit)

        def advance(carry: tuple, step: tuple) -> tuple[tuple, tuple]:
            previous, current, log_size = carry
            centre, behind, ahead = step
            following = ((t - centre) * current - behind * previous) / ahead
            size = jnp.maximum(jnp.abs(following), jnp.abs(current))
            return (current / size, following / size, log_size + jnp.log(size)), (current, log_size)

        zero = jnp.zeros_like(t)
        steps = self.centres, jnp.roll(self.couplings, 1), self.couplings
        _, (values, logs) = lax.scan(advance, (zero, zero + 1, zero), steps)
        values = tile.stage(lambda: values * jnp.exp(logs - functools.reduce(jnp.maximum, logs)))
        return tile.stage(lambda v: v * inverse_root(_combine(v, v)), values)


@operation
def spectrum_logits(tile: Tile, sampler: SpectrumSampler) -> Float32[Array, "m lanes"]:
    """`SpectrumSampler.logits`."""
    return sampler.staged(tile)


def _combine(rows: Array, weights: Array) -> Array:
    """Σ_j rows[j] weights[j], lane by lane."""
    return total(rows[j] * weights[j] for j in range(len(rows)))
