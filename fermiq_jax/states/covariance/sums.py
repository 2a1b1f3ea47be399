"""Drawing, weighing and summing in one operation, for a Gaussian state of covariance X′.

Each pool of a tile gives Σ (w − baseline) X over draws from the reference distribution, or Σ X over
draws from Q. The first has the derivative Σ dw X, where dw = Σ_{p<q} (∂w/∂X′_pq) dX′_pq at a fixed
X. That product is the same in every frame, and is taken in the state's own.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import matmul
from fermiq_jax.kernels.matrices.elimination import conjugate
from fermiq_jax.kernels.matrices.normal_form import Frame, paired
from fermiq_jax.kernels.matrices.rotation import rotated
from fermiq_jax.kernels.matrices.triangles import from_triangle, to_triangle
from fermiq_jax.kernels.table import operation
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.states.covariance.kernels import (
    FramedWeigher,
    gaussian_slopes,
    gaussian_weights,
    redrawn,
)

Couplings = Float[Array, "n-1 lanes"]
Triangle = Float[Array, "pairs"]
# Each draw's w, which is 0 if it is not wanted, and each pool's sum.
Sums = tuple[Float[Array, "lanes"], Float[Array, "n n pools"]]


def _in_pools(tile: Tile, factors: Array, points: Array) -> Array:
    terms = jnp.where(tile.wanted, factors, 0) * points
    return terms.reshape(*points.shape[:-1], -1, tile.tiling.pool).sum(axis=-1)


@operation
def weighted_sums(
    tile: Tile,
    couplings: Couplings,
    upper: Triangle,
    frame: Frame,
    *,
    largest: int,
    baseline: int,
    on_edge: bool,
) -> Sums:
    """By importance. `upper` is the triangle of X′."""
    x = rotated(tile, couplings, largest=largest, orient=True)
    w = gaussian_weights(tile, x, upper, frame, on_edge=on_edge)
    return jnp.where(tile.wanted, w, 0), _in_pools(tile, w - baseline, x)


@operation
def direct_sums(tile: Tile, couplings: Couplings, frame: Frame, *, largest: int) -> Sums:
    """By direct draws."""
    x = redrawn(tile, rotated(tile, couplings, largest=largest, orient=True), frame)
    upper = to_triangle(matmul(matmul(frame.rotation, paired(frame.z)), frame.rotation.T))
    w = gaussian_weights(tile, x, upper, frame, on_edge=False)
    return jnp.where(tile.wanted, w, 0), _in_pools(tile, jnp.ones_like(w), x)


@operation
def drawn_slopes(
    tile: Tile, couplings: Couplings, upper: Triangle, frame: Frame, *, largest: int, on_edge: bool
) -> tuple[Float[Array, "pairs lanes"], Float[Array, "lanes"], Float[Array, "pairs lanes"]]:
    """Each draw, its w and the slopes of that, as triangles in the state's frame."""
    x = rotated(tile, couplings, largest=largest, orient=True)
    w, slopes = gaussian_slopes(tile, x, upper, frame, on_edge=on_edge)
    x, slopes = (conjugate(tile, frame.rotation.T, a) for a in (x, from_triangle(slopes)))
    return to_triangle(x), w, to_triangle(slopes)


def weighted_sums_with_slopes(
    tile: Tile, couplings: Couplings, weigher: FramedWeigher, largest: int, baseline: int
) -> Sums:
    """`weighted_sums`, with its derivative in X′."""
    fixed = tile, couplings, weigher.frame.astype(couplings.dtype)
    return _sums(largest, baseline, weigher.on_edge, weigher.upper.astype(couplings.dtype), fixed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _sums(largest: int, baseline: int, on_edge: bool, upper: Triangle, fixed: PyTree) -> Sums:
    tile, couplings, frame = fixed
    return weighted_sums(
        tile, couplings, upper, frame, largest=largest, baseline=baseline, on_edge=on_edge
    )


@_sums.defjvp
def _(largest: int, baseline: int, on_edge: bool, primals: tuple, tangents: tuple) -> PyTree:
    upper, (tile, couplings, frame) = primals
    x, w, slopes = drawn_slopes(tile, couplings, upper, frame, largest=largest, on_edge=on_edge)
    change = matmul(matmul(frame.rotation.T, from_triangle(tangents[0])), frame.rotation)
    dw = jnp.sum(to_triangle(change)[:, None] * slopes, axis=0)

    def results(w: Array, factors: Array) -> Sums:
        sums = from_triangle(_in_pools(tile, factors, x))
        return jnp.where(tile.wanted, w, 0), conjugate(tile, frame.rotation, sums)

    return results(w, w - baseline), results(dw, dw)
