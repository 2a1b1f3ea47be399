"""Draws of a Gaussian state that are summed in pools before any observable sees them.

An observable that is linear in X needs only each pool's mean of weight · X, and an entropy needs
only each draw's w. A GPU then never stores a point. The pools are independent, so their scatter
gives the error, as that of single draws does elsewhere.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from fermiq_jax.engine.observable import Observable
from fermiq_jax.engine.samplers import Direct, Importance, Sample, Sampler
from fermiq_jax.engine.summation import group_sizes
from fermiq_jax.kernels.matrices.normal_form import Frame
from fermiq_jax.kernels.tile import Tile, plain_tile
from fermiq_jax.spaces.laws.base_law import ReferenceDistribution
from fermiq_jax.states.covariance.kernels import FramedWeigher, GaussianSampler
from fermiq_jax.states.covariance.sums import direct_sums, weighted_sums_with_slopes


def gaussian_frame(sampler: PyTree) -> Frame | None:
    """The state's frame, if this sampler draws or weighs for a Gaussian state in that frame."""
    if not isinstance(getattr(sampler, "distribution", None), ReferenceDistribution):
        return None
    if isinstance(sampler, Importance) and isinstance(sampler.weigher, FramedWeigher):
        return sampler.weigher.frame
    if isinstance(sampler, Direct) and isinstance(sampler.state, GaussianSampler):
        return sampler.state.frame
    return None


def observe_in_pools(
    tile: Tile, sampler: Sampler, observables: dict[str, Observable]
) -> tuple[dict[str, tuple[PyTree, Array]], Sample]:
    """Each observable's group means and sizes; and the draws' weights, with no points."""
    w, sums = _summed(tile, sampler)
    weights = Sample(jnp.zeros((0, 0, tile.lanes)), None, w if _weighs(sampler) else None, w)
    sizes = group_sizes(tile, tile.tiling.pool)
    means = Sample(sums / jnp.maximum(sizes, 1))
    seen = {
        name: (observable.measure(means, plain_tile(len(sizes), tile.tiling.platform)), sizes)
        if observable.reads == "mean"
        else (observable.group_means(weights, tile), group_sizes(tile, 1))
        for name, observable in observables.items()
    }
    return seen, weights


def _weighs(sampler: Sampler) -> bool:
    return isinstance(sampler, Importance)


def _summed(tile: Tile, sampler: PyTree) -> tuple[Float[Array, "lanes"], Float[Array, "n n pools"]]:
    couplings = lax.stop_gradient(sampler.distribution.couplings(tile, logs=False)[0])
    largest = sampler.distribution.largest_reflection
    if _weighs(sampler):
        baseline = int(sampler.baseline())
        return weighted_sums_with_slopes(tile, couplings, sampler.weigher, largest, baseline)
    frame = sampler.state.frame.astype(couplings.dtype)
    return direct_sums(tile, couplings, frame, largest=largest)
