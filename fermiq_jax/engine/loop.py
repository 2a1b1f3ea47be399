"""The one loop that joins a sampler, its observables and the accumulator.

It estimates E_Q[f] ≈ Σ weight · f(X) / draws. A tile of draws is made, measured and merged into the
running means and variances, and then forgotten, so memory does not grow with the draws.
"""

import dataclasses
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree, UInt32

from fermiq_jax.common.arrays import changed
from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.engine.observable import Observable
from fermiq_jax.engine.pooled import gaussian_frame, observe_in_pools
from fermiq_jax.engine.samplers import Rejection, Sample, Sampler
from fermiq_jax.engine.summation import group_sizes
from fermiq_jax.kernels.cuda.form import MOST_MODES
from fermiq_jax.kernels.dispatch import either, on_a_cpu
from fermiq_jax.kernels.table import has_form
from fermiq_jax.kernels.tile import Tile, Words
from fermiq_jax.kernels.tiling import Tiling

# Running sums in float32 stay accurate over this many tiles, and counts exact over this many draws.
_MOST_TILES = 2**12
_MOST_DRAWS = 2**24
# A GPU makes that many in a millisecond. It rounds the count of a last, uneven fold to 24 bits.
_MOST_DRAWS_ON_A_GPU = 2**30
# A fused kernel sums float32 in each of its vector's lanes, which so short a tile keeps accurate.
_FUSED_LANES = 2**11
# So many pools fill a card, and give an error that is itself right to 1%.
_POOLS = 2**12
# The room for what passes a GPU's sieve.
_FEWEST_SIFTED, _MOST_SIFTED = 2**10, 2**17


class Job(eqx.Module):
    """All that the compiled loop needs: a sampler, its observables and a size of tile."""

    sampler: Sampler
    observables: dict[str, Observable]
    tiling: Tiling = eqx.field(static=True)
    # A fold's number of tiles, if it is fixed. An accelerator would ask the host at every turn.
    tiles: int = eqx.field(static=True, default=0)

    def for_folds_of(self, draws: int) -> "Job":
        """For folds of at most so many draws."""
        if self.tiling.on_cpu:
            return self
        tiling = self.tiling
        if self.pools:
            # No point is stored, so a tile may be larger.
            lanes = min(4 * tiling.lanes, 1 << (draws - 1).bit_length())
            tiling = dataclasses.replace(tiling, lanes=lanes, pool=max(lanes // _POOLS, 1))
        if self.sifts:
            lanes = min(max(tiling.lanes, _FEWEST_SIFTED), _MOST_SIFTED)
            tiling = dataclasses.replace(tiling, lanes=lanes)
        return changed(self, tiling=tiling, tiles=-(-draws // tiling.lanes))

    @property
    def group(self) -> int:
        """A fold must start at a multiple of this."""
        return max(observable.group for observable in self.observables.values())

    @property
    def longest_fold(self) -> int:
        most = _MOST_DRAWS_ON_A_GPU if self.tiling.platform == "gpu" else _MOST_DRAWS
        lanes = most if self.sifts else _FUSED_LANES if self.fuses else self.tiling.lanes
        return min(_MOST_TILES * lanes, most)

    @property
    def sifts(self) -> bool:
        """Whether a fast sieve can pass over the draws that would be rejected."""
        sieve = isinstance(self.sampler, Rejection) and self.sampler.proposal.has_sieve
        return has_form("sieve", self.tiling) and sieve and self.group == 1

    @property
    def fuses(self) -> bool:
        """Whether one kernel can draw, and sum the values with their squares."""
        first, *others = self.observables.values()
        fast = has_form("two_point_sums", self.tiling)
        return bool(fast and not others and first.fused(self.sampler))

    @property
    def pools(self) -> bool:
        """Whether one kernel can draw and sum in pools, with no observable missing the points."""
        frame = gaussian_frame(self.sampler)
        fast = has_form("weighted_sums", self.tiling) and frame is not None
        fits = fast and len(frame.z) <= MOST_MODES  # type: ignore[union-attr]
        return fits and all(o.reads != "points" for o in self.observables.values())

    def observe(
        self, tile: Tile
    ) -> tuple[dict[str, tuple[PyTree, Array]], Float[Array, "3 lanes"]]:
        """Each observable's group means and sizes, and each lane's part of the tally."""
        if tile.tiling.pool:
            seen, sample = observe_in_pools(tile, self.sampler, self.observables)
            return seen, _tally(sample.live(tile), sample.weights(tile))
        baseline = self.sampler.baseline()

        def look(sample: Sample) -> tuple[dict[str, PyTree], Array, Array]:
            centred = (
                sample._replace(weight=sample.weights(tile) - baseline) if baseline else sample
            )
            means = {
                name: o.group_means(centred if o.is_moment else sample, tile)
                for name, o in self.observables.items()
            }
            return means, sample.weights(tile), sample.live(tile)

        means, weight, live = self.sampler.gather(tile, look)
        seen = {
            n: (o.gathered(means[n]), group_sizes(tile, o.group))
            for n, o in self.observables.items()
        }
        return seen, _tally(live, weight)


def _tally(live: Array, weight: Array) -> Float[Array, "3 lanes"]:
    return jnp.stack([live.astype(weight.dtype), weight, weight * weight])


def fold(
    job: Job, key: Words, high: UInt32[Array, ""], low: UInt32[Array, ""], count: Int32[Array, ""]
) -> Totals:
    """The totals of `count` draws from draw high·2³² + low on, not crossing a multiple of 2³²."""
    draws = Tile(key, high, low, count, job.tiling)
    if job.sifts:
        return _fold_sifted(draws, job)
    if job.fuses:
        return either(_fold_fused, _fold_tiles, on_a_cpu, draws, job)
    return _fold_tiles(draws, job)


@jax.jit
def _by_lane(tile: Tile, job: Job) -> Totals:
    seen, tally = job.observe(tile)
    moments = {
        name: Moments(sizes, jnp.minimum(sizes, 1), means, jax.tree.map(jnp.zeros_like, means))
        for name, (means, sizes) in seen.items()
    }
    return Totals(moments, tally)


def _pooled(totals: Totals) -> Totals:
    moments = {name: m.pooled() for name, m in totals.moments.items()}
    return Totals(moments, totals.tally.sum(axis=-1))


def _after(draws: Tile, done: Array) -> Tile:
    low = draws.low + done.astype(jnp.uint32)
    return dataclasses.replace(draws, low=low, count=draws.count - done)


def _merge_tiles(draws: Tile, job: Job, look: Callable[[Tile, Job], Totals]) -> Totals:
    def step(index: Array, totals: Totals) -> Totals:
        fresh = look(_after(draws, index * draws.lanes), job)
        with jax.numpy_rank_promotion("allow"):
            return totals.merge(fresh)

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(look, draws, job))
    tiles = np.int32(job.tiles) if job.tiles else (draws.count + (draws.lanes - 1)) // draws.lanes
    return lax.fori_loop(np.int32(0), tiles, step, empty)


def _fold_tiles(draws: Tile, job: Job) -> Totals:
    """On a CPU each lane keeps its own running moments, as a reduction would not vectorise.

    An accelerator reduces each tile at once, which spares it the traffic of those moments.
    """
    if draws.tiling.on_cpu:
        return _pooled(_merge_tiles(draws, job, _by_lane))
    return _merge_tiles(draws, job, lambda tile, job: _pooled(_by_lane(tile, job)))


def _fold_fused(draws: Tile, job: Job) -> Totals:
    @jax.jit
    def look(tile: Tile, job: Job) -> Totals:
        ((name, observable),) = job.observables.items()
        kernel = observable.fused(job.sampler)
        assert kernel is not None
        mean, spread, tally = kernel(tile, job.sampler)
        return Totals({name: Moments(tally[0], tally[0], mean, spread)}, tally)

    tiling = dataclasses.replace(draws.tiling, lanes=_FUSED_LANES)
    return _merge_tiles(dataclasses.replace(draws, tiling=tiling), job, look)


def _fold_sifted(draws: Tile, job: Job) -> Totals:
    """Only what passes the sieve is drawn whole. The rest counts as zeros."""
    sampler = cast(Rejection, job.sampler)

    def step(state: tuple[Array, Totals]) -> tuple[Array, Totals]:
        done, totals = state
        picked, used = sampler.proposal.sieve(rest := _after(draws, done))
        fresh = _by_lane(dataclasses.replace(rest, picked=picked), job)
        with jax.numpy_rank_promotion("allow"):
            return done + used, totals.merge(fresh)

    start = jnp.int32(0), jax.tree.map(jnp.zeros_like, _by_lane.eval_shape(draws, job))
    moments, tally = _pooled(lax.while_loop(lambda state: state[0] < draws.count, step, start)[1])
    return Totals({name: m.among(draws.count.astype(float)) for name, m in moments.items()}, tally)
