"""The covariance of a thermal state, with derivatives of every order at any spectrum.

The value comes from the normal form. Derivatives cannot, as that jumps at degenerate levels. They
come from the doubling formula tanh 2y = 2 tanh y / (1 + tanh² y), in a frame that is held fixed.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fermiq_jax.common.arrays import Numbers, matmul, namespace, skew
from fermiq_jax.kernels.matrices.normal_form import normal_form, paired

DEGENERACY = 1e-10
_DOUBLINGS = 56
_SERIES_RANGE = 2.0**-6
_SATURATED = 100.0


@jax.jit
@functools.partial(jnp.vectorize, signature="(n,n),()->(n,n)")
def thermal_covariance(a: Float[Array, "n n"], beta: Float[Array, ""]) -> Float[Array, "n n"]:
    """X = tan(βA/2), which is ζ = tanh(β H_BdG / 2) in the Majorana basis."""
    return _thermal(a, beta)


def thermal_on_host(
    a: Float[np.ndarray, "*batch n n"], resolution: float, beta: Numbers
) -> tuple[Float[Numbers, "*batch n n"], int]:
    """The same X for a known A, whose entries have that relative `resolution`, and its count of
    zero modes at zero temperature. Only β may be traced."""
    levels, vectors = np.linalg.eigh(1j * a)
    sizes = np.abs(levels)
    scale = 4 * a.shape[-1] ** 0.5
    noise = scale * np.finfo(float).eps * sizes.max(axis=-1, keepdims=True)
    # Rounding the entries moves a level by no more than those that it is made of.
    rounding = scale * resolution * np.sum(np.abs(vectors) * (np.abs(a) @ np.abs(vectors)), axis=-2)
    degenerate = sizes <= np.maximum(
        DEGENERACY * sizes.sum(-1, keepdims=True) / 4, rounding + noise
    )
    xp = namespace(beta)
    beta = beta[..., None]
    with jax.numpy_rank_promotion("allow"):
        zero = xp.where(xp.isinf(beta), degenerate, sizes <= noise)
        z = xp.tanh(xp.where(zero, 0, beta) * levels / 2)[..., None, :]
        product = np.matmul if xp is np else matmul
        half = product(vectors.imag * z, vectors.real.mT)
    return half - half.mT, int(degenerate.sum(axis=-1).max()) // 2


def _levels(a: Array, beta: Array | float) -> tuple[Array, Array]:
    """The normal form, with levels that cannot be told from zero set to zero."""
    frame, levels = normal_form(a)
    noise = 4 * len(a) ** 0.5 * jnp.finfo(a.dtype).eps * levels[0]
    threshold = jnp.where(jnp.isinf(beta), jnp.maximum(DEGENERACY * levels.sum() / 2, noise), noise)
    return frame, jnp.where(levels <= threshold, 0, levels)


@jax.custom_jvp
def _thermal(a: Array, beta: Array) -> Array:
    frame, levels = _levels(a, beta)
    z = jnp.tanh(jnp.where(levels == 0, 0, beta) * levels / 2)
    return skew(matmul(matmul(frame, paired(z)), frame.T))


@_thermal.defjvp
def _thermal_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return _thermal(*primals), jax.jvp(_by_doubling, primals, tangents)[1]


def _by_doubling(a: Array, beta: Array) -> Array:
    frame, levels = _levels(lax.stop_gradient(a), lax.stop_gradient(beta))
    # Zero in value, so that zero modes stay exactly zero, but it carries the derivatives.
    change = matmul(matmul(frame.T, a - lax.stop_gradient(a)), frame)
    zero = jnp.repeat(levels == 0, 2)
    # At zero temperature, X has no derivative within the zero modes. Take it as 0.
    change = jnp.where(jnp.isinf(beta) & zero[:, None] & zero, 0, change)
    gap = jnp.min(jnp.where(levels == 0, jnp.inf, levels))
    frozen = jnp.isinf(beta) | ((jnp.abs(beta) * gap > _SATURATED) & ~zero.any())
    beta = jnp.where(frozen, lax.stop_gradient(jnp.sign(beta)) * _SATURATED / gap, beta)
    reach = lax.stop_gradient(jnp.abs(beta)) * levels[0] / (2 * _SERIES_RANGE)
    doublings = jnp.clip(jnp.ceil(jnp.log2(reach)), 0, _DOUBLINGS)

    y = (paired(levels) + change) * (beta / 2 / jnp.exp2(doublings))
    identity = jnp.eye(len(a), dtype=a.dtype)
    square = matmul(y, y)
    series = 17 / 315 * square
    for coefficient in (2 / 15, 1 / 3):
        series = matmul(square, coefficient * identity + series)

    def double(x: Array) -> Array:
        return skew(2 * jnp.linalg.solve(identity - matmul(x, x), x))

    def step(x: Array, index: Array) -> tuple[Array, None]:
        return lax.cond(index < doublings, double, lambda x: x, x), None

    steps = jnp.arange(_DOUBLINGS, dtype=a.dtype)
    x, _ = lax.scan(jax.checkpoint(step), y + matmul(y, series), steps)
    return skew(matmul(matmul(frame, x), frame.T))
