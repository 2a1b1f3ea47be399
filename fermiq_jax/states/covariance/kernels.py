"""Weights, moments and direct draws for a Gaussian state of covariance X′.

The weight is w = √det(I − X′X) = Σ_S Pf X′_S Pf X_S. In the state's own frame, where mode j has the
polarisation z_j = 1 − 2n_j, elimination gives it as a product of one factor 1 + z_j x_j for each
mode, where x_j is the pivot. Flipping the sign of mode j with the probability (1 − z_j x_j) / 2
makes a draw from the reference distribution a draw from Q.
"""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from fermiq_jax.common.arrays import (
    Numbers,
    einsum,
    lanes_first,
    matmul,
    namespace,
    scanned,
    skew,
    total,
)
from fermiq_jax.kernels.matrices.elimination import conjugate, eliminate, multiply, root_determinant
from fermiq_jax.kernels.matrices.library_calls import each_matrix, log_determinant
from fermiq_jax.kernels.matrices.normal_form import Frame, factor_orthogonal, flipped, normal_form
from fermiq_jax.kernels.matrices.pfaffian import LARGEST_EXPANDED, pfaffian, pfaffian_expander
from fermiq_jax.kernels.matrices.triangles import from_triangle, to_triangle
from fermiq_jax.kernels.slopes import with_slopes
from fermiq_jax.kernels.table import operation
from fermiq_jax.kernels.tile import Stream, Tile
from fermiq_jax.kernels.tiling import fast_kernels
from fermiq_jax.spaces.coordinates import correlation_parts, pair_order
from fermiq_jax.spaces.space import Distribution, Points
from fermiq_jax.states.state import QSampler, Weigher

_LARGEST_BY_EXPANSION = 6


def pfaffian_weight(
    covariance: Inexact[Array, "*batch n n"],
    x: Inexact[Array, "*batch n n"],
    shift: Array | float | None = None,
) -> Inexact[Array, "*batch"]:
    """w = (−1)^M Pf [[X′, I], [−I, −X]], a polynomial that holds for complex X′ too.

    With a `shift`, it gives w exp(−shift), which need not overflow where w does.
    """
    covariance, x = jnp.broadcast_arrays(covariance, x.astype(jnp.result_type(covariance, x)))
    identity = jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape)
    joined = jnp.block([[skew(covariance), identity], [-identity, -skew(x)]])
    if shift is not None:
        joined *= jnp.exp(-jnp.broadcast_to(shift, x.shape[:-2]) / x.shape[-1])[..., None, None]
    return (-1) ** (x.shape[-1] // 2) * pfaffian(joined)


@jax.jit
def _frame_of(covariance: Float[Array, "n n"]) -> Frame:
    o, z = normal_form(jax.lax.stop_gradient(covariance))
    return Frame(o, *factor_orthogonal(o), jnp.minimum(z, 1))


class FramedWeigher(eqx.Module):
    """w by the fast kernels, which work in the state's frame. `upper` is the triangle of X′."""

    upper: Float[Array, "pairs"]
    frame: Frame
    on_edge: bool = eqx.field(static=True)

    def __call__(self, x: Float[Array, "n n lanes"], tile: Tile) -> Float[Array, "lanes"]:
        weigh = functools.partial(gaussian_weights, on_edge=self.on_edge)
        slopes = functools.partial(gaussian_slopes, on_edge=self.on_edge)
        frame = self.frame.astype(x.dtype)
        return with_slopes(weigh, slopes, tile, x, self.upper.astype(x.dtype), (frame,))


@operation
def gaussian_weights(
    tile: Tile, x: Array, upper: Array, frame: Frame, *, on_edge: bool
) -> Float[Array, "lanes"]:
    """w = √det(I − X′X)."""
    return _jax_weigher(from_triangle(upper), on_edge)(x, tile)


@operation
def gaussian_slopes(
    tile: Tile, x: Array, upper: Array, frame: Frame, *, on_edge: bool
) -> tuple[Float[Array, "lanes"], Float[Array, "pairs lanes"]]:
    """w, and ∂w/∂X′_pq = w G_pq for p < q, where G = (I − XX′)⁻¹ X."""

    def by_pfaffian(point: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda u: pfaffian_weight(from_triangle(u), point))(upper)

    def by_inverse(point: Array) -> tuple[Array, Array]:
        a = jnp.eye(len(x), dtype=x.dtype) - matmul(point, from_triangle(upper))
        w = jnp.exp(log_determinant(a) / 2)
        return w, w * to_triangle(jnp.linalg.solve(a, point))

    # G is infinite where w vanishes, as it does at half of all pure points.
    if on_edge or len(x) <= _LARGEST_BY_EXPANSION:
        return jax.vmap(by_pfaffian, in_axes=-1, out_axes=-1)(x)
    w, slopes = each_matrix(by_inverse, lanes_first(x))
    return w, slopes.T


def gaussian_weigher(covariance: Float[Array, "n n"], on_edge: bool) -> Weigher:
    """The quickest form of w for this size and these kernels."""
    if not fast_kernels():
        return _jax_weigher(covariance, on_edge)
    return FramedWeigher(_upper_triangle(covariance), _frame_of(covariance), on_edge)


@jax.jit
def _upper_triangle(covariance: Float[Array, "n n"]) -> Float[Array, "pairs"]:
    return to_triangle(skew(covariance))


def _jax_weigher(covariance: Float[Array, "n n"], on_edge: bool) -> Weigher:
    if len(covariance) <= _LARGEST_BY_EXPANSION:
        return Partial(_expanded_weight, _stacked_minors(covariance))
    return Partial(_edge_weight if on_edge else _determinant_weight, covariance)


def _even_minors(x: Array) -> list[Array]:
    n = len(x)
    minor = pfaffian_expander(lambda p, q: x[p, q])
    return [minor(s) for size in range(2, n + 1, 2) for s in itertools.combinations(range(n), size)]


@jax.jit
def _stacked_minors(covariance: Float[Array, "n n"]) -> Float[Array, "subsets"]:
    return jnp.stack(_even_minors(skew(covariance)))


def _expanded_weight(coefficients: Float[Array, "subsets"], x: Array, tile: Tile) -> Array:
    """w = Σ_S Pf X′_S Pf X_S."""
    terms = zip(coefficients.astype(x.dtype), _even_minors(x), strict=True)
    return 1 + total(theirs * ours for theirs, ours in terms)


def _determinant_weight(covariance: Array, x: Array, tile: Tile) -> Array:
    """w = √det(I − X′X), in the user's basis, so that it is smooth in X′."""
    identity = np.eye(len(x), dtype=x.dtype)[..., None]
    covariance = covariance.astype(x.dtype)
    return root_determinant(tile, identity - multiply(covariance, x))


def _edge_weight(covariance: Array, x: Array, tile: Tile) -> Array:
    """Half of all pure points are zeros of a pure state's w, where the root has a kink."""

    def polynomial(covariance: Array, x: Array) -> Array:
        return pfaffian_weight(covariance, lanes_first(x))

    @jax.custom_jvp
    def with_slope(value: Array, covariance: Array, x: Array) -> Array:
        return value

    @with_slope.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return with_slope(*primals), jax.jvp(polynomial, primals[1:], tangents[1:])[1]

    value = _determinant_weight(*jax.lax.stop_gradient((covariance, x)), tile)
    return with_slope(value, covariance.astype(x.dtype), x)


def overlap_orders(
    covariance: Float[Numbers, "n n"], x: Float[Numbers, "n n lanes"]
) -> Float[Numbers, "m lanes"]:
    """c_r = Σ Pf X′_S Pf X_S over |S| = 2r, for r = 1 … M.

    They are the symmetric functions of the eigenvalues of −X′X, by Newton's identities. For random
    points both they and the traces of powers stay near 1, so little cancels at any M.
    """
    modes = len(x) // 2
    xp = namespace(x)
    product = np.matmul if xp is np else matmul
    a = -product(covariance.astype(x.dtype), xp.moveaxis(x, -1, 0))

    def two_traces(power: Numbers, _: Numbers) -> tuple[Numbers, Numbers]:
        higher = product(power, a)
        return higher, xp.stack([(higher * p.mT).sum(axis=(1, 2)) / 2 for p in (power, higher)])

    def newton(earlier: Numbers, order: Numbers) -> tuple[Numbers, Numbers]:
        latest = (signed * earlier).sum(axis=0) / order
        return xp.concatenate([latest[None], earlier[:-1]]), latest

    identity = xp.broadcast_to(xp.eye(len(x), dtype=x.dtype), a.shape)
    traces = scanned(two_traces, identity, np.arange((modes + 1) // 2))
    signed = traces.reshape(-1, len(a))[:modes] * np.resize([1, -1], (modes, 1)).astype(x.dtype)
    start = xp.zeros_like(signed) + np.eye(modes, 1, dtype=x.dtype)
    return scanned(newton, start, np.arange(1, modes + 1, dtype=x.dtype))


def minors(
    x: Inexact[Array, "n n *lanes"], indices: Int[np.ndarray, "count size"]
) -> Inexact[Array, "count *lanes"]:
    """Pf X_S for each row S: Wick's theorem for ⟨i^r γ_S⟩."""
    size = indices.shape[1]
    if size <= LARGEST_EXPANDED:
        return pfaffian_expander(lambda p, q: x[indices[:, p], indices[:, q]])(tuple(range(size)))
    return pfaffian(jnp.moveaxis(x[indices[:, :, None], indices[:, None]], (1, 2), (-2, -1)))


def wick_rdm2(covariance: Inexact[Array, "n n"]) -> Complex[Array, "m m m m"]:
    """⟨a†_p a†_q a_r a_s⟩ = n_ps n_qr − n_pr n_qs + m*_qp m_rs."""
    a, b, c, d = correlation_parts(covariance)
    normal = jnp.eye(len(a)) / 2 + a + 1j * b
    exchange = einsum("ps,qr->pqrs", normal, normal)
    return exchange - exchange.swapaxes(2, 3) + einsum("qp,rs->pqrs", c - 1j * d, c + 1j * d)


class GaussianSampler(QSampler):
    """In the state's frame, it flips each mode of a base draw with its own probability."""

    covariance: Float[Array, "n n"]
    frame: Frame

    def __init__(self, covariance: Float[Array, "n n"]) -> None:
        self.covariance = covariance
        self.frame = _frame_of(covariance)

    @property
    def needs_eigenvalues(self) -> bool:
        return False

    def draw(self, distribution: Distribution, tile: Tile) -> Points:
        x, log_det = distribution.draw(tile)
        return Points(redrawn(tile, x, self.frame.astype(x.dtype)), log_det)

    def measure(self, rotations: Float[Array, "n n lanes"], tile: Tile) -> Bool[Array, "m lanes"]:
        rotations = rotations[pair_order(len(self.frame.z))]
        state = jnp.broadcast_to(self.covariance[..., None], rotations.shape)
        rotated = conjugate(tile, rotations, state.astype(rotations.dtype))
        return _sample_signs(tile, rotated, jnp.ones(len(self.frame.z), rotated.dtype)) < 0


@operation
def redrawn(tile: Tile, x: Float[Array, "n n lanes"], frame: Frame) -> Float[Array, "n n lanes"]:
    """Draws from Q, out of draws from the reference distribution that are taken in the frame."""
    return conjugate(tile, frame.rotation, tile.stage(flipped, x, _sample_signs(tile, x, frame.z)))


def _sample_signs(
    tile: Tile, x: Float[Array, "n n lanes"], z: Float[Array, "m"]
) -> Float[Array, "m lanes"]:
    """Signs σ_j with probability 2^−M w, for x against the state ⊕ σ_j z_j, mode by mode."""
    thresholds = tile.symmetric_uniform(Stream.MEASUREMENT, len(z))

    def choose(block: Array, j: Array) -> tuple[Array, Array]:
        bias = z[j] * block[0, 1]
        sign = jnp.where(thresholds[j] < bias, 1, -1).astype(x.dtype)
        gain = sign * z[j] / (1 + sign * bias)
        return np.array([[0, -1], [1, 0]], x.dtype)[..., None] * gain, sign

    return eliminate(tile, x, choose)
