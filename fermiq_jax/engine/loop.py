"""The one loop that joins a sampler, its observables and the accumulator."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree, UInt32

from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.engine.observable import Observable, group_sizes
from fermiq_jax.engine.samplers import Sample, Sampler
from fermiq_jax.kernels.tile import Tile, Words
from fermiq_jax.kernels.tiling import Tiling

# Running sums in float32 stay accurate over this many tiles, and counts exact over this many draws.
_MOST_TILES, _MOST_DRAWS = 2**12, 2**24


class Job(eqx.Module):
    sampler: Sampler
    observables: dict[str, Observable]
    tiling: Tiling = eqx.field(static=True)

    @property
    def group(self) -> int:
        """A fold must start at a multiple of this."""
        return max(observable.group for observable in self.observables.values())

    @property
    def longest_fold(self) -> int:
        return min(_MOST_TILES * self.tiling.lanes, _MOST_DRAWS)

    def observe(
        self, tile: Tile
    ) -> tuple[dict[str, tuple[PyTree, Array]], Float[Array, "3 lanes"]]:
        """Each observable's group means and sizes, and each lane's part of the tally."""

        def look(sample: Sample) -> tuple[dict[str, PyTree], Array, Array]:
            means = {name: o.group_means(sample, tile) for name, o in self.observables.items()}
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
    """The totals of `count` draws from draw high·2³² + low on, without crossing a multiple of 2³².

    Each lane keeps its own running moments, so the loop itself has no reduction.
    """
    lanes = job.tiling.lanes

    @jax.jit
    def observe(job: Job, key: Words, high: Array, low: Array, count: Array) -> Totals:
        seen, tally = job.observe(Tile(key, high, low, count, job.tiling))
        moments = {
            name: Moments(sizes, jnp.minimum(sizes, 1), means, jax.tree.map(jnp.zeros_like, means))
            for name, (means, sizes) in seen.items()
        }
        return Totals(moments, tally)

    def step(index: Array, totals: Totals) -> Totals:
        done = index * lanes
        fresh = observe(job, key, high, low + done.astype(jnp.uint32), count - done)
        with jax.numpy_rank_promotion("allow"):
            return totals.merge(fresh)

    empty = jax.tree.map(jnp.zeros_like, observe.eval_shape(job, key, high, low, count))
    moments, tally = lax.fori_loop(jnp.int32(0), (count + (lanes - 1)) // lanes, step, empty)
    return Totals({name: m.pooled() for name, m in moments.items()}, tally.sum(axis=-1))
