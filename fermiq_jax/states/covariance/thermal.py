"""The covariance of a thermal state, with derivatives of every order at any spectrum.

The value comes from the normal form. Derivatives cannot, as that jumps at degenerate levels. They
come from the doubling formula tanh 2y = 2 tanh y / (1 + tanh² y), in a frame that is held fixed.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fermiq_jax.common.arrays import Numbers, matmul, namespace, skew
from fermiq_jax.errors import warn
from fermiq_jax.kernels.matrices.normal_form import normal_form, normal_form_on_host, paired
from fermiq_jax.kernels.tiling import may_call_the_host

DEGENERACY = 1e-10
_DOUBLINGS = 56
_SERIES_RANGE = 2.0**-6
_SATURATED = 100.0
# A level is resolved if it is so many times the noise, or if β times the noise is not felt.
_RESOLVED = 30
_FELT = 1e-3
_LOST_FILLING = 0.1


def thermal_covariance(a: Float[Array, "n n"], beta: Float[Array, ""]) -> Float[Array, "n n"]:
    """X = tan(βA/2), which is ζ = tanh(β H_BdG / 2) in the Majorana basis."""
    return _thermal_covariance(a.dtype == np.float32 and may_call_the_host(), a, beta)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jnp.vectorize, excluded={0}, signature="(n,n),()->(n,n)")
def _thermal_covariance(asks_host: bool, a: Array, beta: Array) -> Array:
    return _thermal(a, beta, *_levels(*lax.stop_gradient((a, beta)), asks_host))


def thermal_on_host(
    a: Float[np.ndarray, "*batch n n"], resolution: float, beta: Numbers
) -> Float[Numbers, "*batch n n"]:
    """The same X for a known A, whose entries have that relative `resolution`. β may be traced."""
    levels, vectors = np.linalg.eigh(1j * a)
    sizes = np.abs(levels)
    # Where ε = 0 the two vectors of ±ε may each hold one Majorana, so they are taken together.
    amplitudes = np.hypot(abs(vectors), abs(vectors[..., ::-1])) / 2**0.5
    noise, rounding = _uncertainties(a, sizes, amplitudes, resolution)
    degenerate = _is_degenerate(sizes, noise + rounding)
    check = functools.partial(_check_levels, sizes, rounding, degenerate)
    if isinstance(beta, np.ndarray | np.floating):
        check(beta)
    elif resolution > DEGENERACY and degenerate.any() and may_call_the_host():
        beta = _checked_when_known(check, beta)
    xp = namespace(beta)
    beta = beta[..., None]
    with jax.numpy_rank_promotion("allow"):
        zero = xp.where(xp.isinf(beta), degenerate, sizes <= noise)
        z = xp.tanh(xp.where(zero, 0, beta) * levels / 2)[..., None, :]
        product = np.matmul if xp is np else matmul
        half = product(vectors.imag * z, vectors.real.mT)
    return half - half.mT


def _uncertainties(
    a: np.ndarray, sizes: np.ndarray, amplitudes: np.ndarray, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """How far a level may be off: by float64's arithmetic, and by the rounding of A's entries."""
    scale = 4 * a.shape[-1] ** 0.5
    noise = scale * np.finfo(float).eps * sizes.max(axis=-1, keepdims=True)
    # Rounding the entries moves a level by no more than those that it is made of.
    return noise, scale * resolution * np.sum(amplitudes * (np.abs(a) @ amplitudes), axis=-2)


def _is_degenerate(sizes: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """Which of the levels ±ε count as zero modes at zero temperature."""
    return sizes <= np.maximum(DEGENERACY * sizes.sum(-1, keepdims=True) / 4, uncertainty)


def _check_levels(
    sizes: np.ndarray, rounding: np.ndarray, degenerate: np.ndarray, beta: Numbers
) -> None:
    """Warn of zero modes in a ground state, and of a level whose filling is lost to rounding."""
    beta = np.abs(np.asarray(beta, float))[..., None]
    if zero_modes := int((degenerate & np.isinf(beta)).sum(axis=-1).max()) // 2:
        warn(f"the ground level is {2**zero_modes}-fold degenerate; using the equal mixture")
    beta = np.where(np.isinf(beta), 0, beta)
    # That bound is for the worst case, and is some ten times the usual rounding.
    spread = np.tanh(beta * (sizes + rounding) / 2) - np.tanh(beta * (sizes - rounding) / 2)
    if (spread > _LOST_FILLING).any():
        warn(
            f"the couplings are too coarsely rounded to resolve a level near 0 at beta = "
            f"{beta.max():.3g}; give them in float64, and under jit or grad set jax_enable_x64"
        )


def _checked_when_known(check: Callable[[np.ndarray], None], beta: Array) -> Array:
    """The same β. It waits for the callback, which the compiler would otherwise leave out."""

    def zeros_after_judging(known: Array) -> np.ndarray:
        check(np.asarray(known).reshape(-1, *[1] * beta.ndim).max(axis=0))
        return np.zeros_like(known)

    fixed = lax.stop_gradient(beta)
    return beta + jax.pure_callback(zeros_after_judging, fixed, fixed, vmap_method="expand_dims")


def _levels(a: Array, beta: Array, asks_host: bool) -> tuple[Array, Array]:
    """The normal form, with levels that cannot be told from zero set to zero.

    Where float32 is too coarse for the lowest level, the host finds them in float64.
    """
    frame, levels = normal_form(a)
    noise = 4 * len(a) ** 0.5 * jnp.finfo(a.dtype).eps * levels[0]
    threshold = jnp.where(jnp.isinf(beta), jnp.maximum(DEGENERACY * levels.sum() / 2, noise), noise)
    found = frame, jnp.where(levels <= threshold, 0, levels)
    if not asks_host:
        return found
    unresolved = (levels[-1] <= _RESOLVED * noise) & (jnp.abs(beta) * noise > _FELT)

    def from_the_host() -> tuple[Array, Array]:
        given = (a, beta, unresolved, *found)
        return jax.pure_callback(_levels_on_host, found, *given, vmap_method="broadcast_all")

    return lax.cond(unresolved, from_the_host, lambda: found)


def _levels_on_host(*given: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """`_levels` again for the members of a batch that are unresolved, in float64."""
    matrices, betas, unresolved, frames, levels = map(np.array, given)
    for index in map(tuple, np.argwhere(unresolved)):
        a = matrices[index].astype(float)
        frame, found = normal_form_on_host(a)
        sizes = found.repeat(2)
        amplitudes = np.hypot(frame[:, ::2], frame[:, 1::2]).repeat(2, axis=1) / 2**0.5
        noise, rounding = _uncertainties(a, sizes, amplitudes, 2.0**-23)
        degenerate = _is_degenerate(sizes, noise + rounding)
        _check_levels(sizes, rounding, degenerate, betas[index])
        zero = degenerate if np.isinf(betas[index]) else sizes <= noise
        frames[index] = frame
        levels[index] = np.where(zero[::2], 0, found)
    return frames, levels


@jax.custom_jvp
def _thermal(a: Array, beta: Array, frame: Array, levels: Array) -> Array:
    z = jnp.tanh(jnp.where(levels == 0, 0, beta) * levels / 2)
    return skew(matmul(matmul(frame, paired(z)), frame.T))


@_thermal.defjvp
def _thermal_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    in_this_frame = functools.partial(_by_doubling, *primals[2:])
    return _thermal(*primals), jax.jvp(in_this_frame, primals[:2], tangents[:2])[1]


def _by_doubling(frame: Array, levels: Array, a: Array, beta: Array) -> Array:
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
