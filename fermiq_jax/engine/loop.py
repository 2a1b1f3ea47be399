"""The one loop that joins a sampler, its observables and the accumulator.

It estimates E_Q[f] ≈ Σ weight · f(X) / draws. A tile of draws is made, measured and merged into the
running means and variances, and then forgotten, so memory does not grow with the draws.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree, UInt32

from fermiq_jax.common.arrays import changed
from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.engine.observable import Observable
from fermiq_jax.engine.samplers import Rejection, Sample, Sampler
from fermiq_jax.engine.summation import group_sizes
from fermiq_jax.engine.tables import tabulate, untabulate
from fermiq_jax.kernels.tile import Tile, Words
from fermiq_jax.kernels.tiling import Tiling

# Running sums in float32 stay accurate over this many tiles, and counts exact over this many draws.
_MOST_TILES = 2**12
_MOST_DRAWS = 2**24
# A fused kernel sums float32 in each of its vector's lanes, which so short a tile keeps accurate.
_FUSED_LANES = 2**11


class Job(eqx.Module):
    """All that the compiled loop needs: a sampler, its observables and a size of tile."""

    sampler: Sampler
    observables: dict[str, Observable]
    tiling: Tiling = eqx.field(static=True)
    # A fold's number of tiles, if it is fixed. An accelerator would ask the host at every turn.
    tiles: int = eqx.field(static=True, default=0)

    def for_folds_of(self, draws: int) -> "Job":
        """For folds of at most so many draws."""
        return self if self.tiling.on_cpu else changed(self, tiles=-(-draws // self.tiling.lanes))

    @property
    def group(self) -> int:
        """A fold must start at a multiple of this."""
        return max(observable.group for observable in self.observables.values())

    @property
    def longest_fold(self) -> int:
        lanes = _MOST_DRAWS if self.sifts else _FUSED_LANES if self.fuses else self.tiling.lanes
        return min(_MOST_TILES * lanes, _MOST_DRAWS)

    @property
    def sifts(self) -> bool:
        """Whether a native sieve can pass over the draws that would be rejected."""
        sieve = isinstance(self.sampler, Rejection) and self.sampler.proposal.has_sieve
        return bool(self.tiling.native) and sieve and self.group == 1

    @property
    def fuses(self) -> bool:
        """Whether one native kernel can draw and sum."""
        first, *others = self.observables.values()
        return bool(self.tiling.native and not others and first.fused(self.sampler))

    def observe(
        self, tile: Tile
    ) -> tuple[dict[str, tuple[PyTree, Array]], Float[Array, "3 lanes"]]:
        """Each observable's group means and sizes, and each lane's part of the tally."""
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
        return seen, jnp.stack([live.astype(weight.dtype), weight, weight * weight])


def fold(
    job: Job, key: Words, high: UInt32[Array, ""], low: UInt32[Array, ""], count: Int32[Array, ""]
) -> Totals:
    """The totals of `count` draws from draw high·2³² + low on, not crossing a multiple of 2³²."""
    draws = Tile(key, high, low, count, job.tiling)
    if job.sifts or job.fuses:
        return draws.either(_fold_sifted if job.sifts else _fold_fused, _fold_tiles, job)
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
    return lax.fori_loop(
        jnp.int32(0), (draws.count + (draws.lanes - 1)) // draws.lanes, step, empty
    )


def _fold_tiles(draws: Tile, job: Job) -> Totals:
    """On a CPU each lane keeps its own running moments, as a reduction would not vectorise.

    An accelerator reduces each tile at once, which spares it the traffic of those moments.
    """
    if draws.tiling.on_cpu:
        return _pooled(_merge_tiles(draws, job, _by_lane))
    draws, shapes = draws.with_keys(), _by_lane.eval_shape(draws, job)

    def table(index: Array) -> PyTree:
        # By way of a zero in each lane, or the product would be a launch of its own.
        done = (((draws.places >> 31).astype(index.dtype) + index) * draws.lanes).astype(jnp.uint32)
        return tabulate(_by_lane(dataclasses.replace(draws, picked=draws.places + done), job))

    def fill(index: Array, tables: PyTree) -> PyTree:
        write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(write, tables, table(index))

    blank = jax.tree.map(
        lambda a: jnp.zeros((job.tiles, *a.shape), a.dtype), jax.eval_shape(table, draws.count)
    )
    tables = lax.fori_loop(0, job.tiles, fill, blank)
    return _pooled(untabulate(tables, shapes))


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
        picked, (_, used) = sampler.proposal.sieve(rest := _after(draws, done))
        fresh = _by_lane(dataclasses.replace(rest, picked=picked), job)
        with jax.numpy_rank_promotion("allow"):
            return done + used, totals.merge(fresh)

    start = jnp.int32(0), jax.tree.map(jnp.zeros_like, _by_lane.eval_shape(draws, job))
    moments, tally = _pooled(lax.while_loop(lambda state: state[0] < draws.count, step, start)[1])
    return Totals({name: m.among(draws.count.astype(float)) for name, m in moments.items()}, tally)
