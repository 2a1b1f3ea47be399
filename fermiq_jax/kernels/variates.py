"""Counter-based random bits, and their conversion to variates of float32 resolution.

The bits are a function of the key and of the draw's number, by the Threefry cipher. So a draw is
the same whatever the batch size, the device or the order of the work.
"""

import functools
import math
from collections.abc import Sequence
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, UInt32
from numpy.polynomial import Chebyshev, Polynomial

from fermiq_jax.common.arrays import ArrayLike

# No normal quantile made from 23 bits is larger.
NORMAL_RANGE = 5.3

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_TAIL_SHIFT = 4.0
_TAIL_CENTRE = 3.0


@jax.jit
def threefry(
    key: Array | Sequence[Array], left: ArrayLike, right: ArrayLike
) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds. JAX's own rolls the rounds into a slow loop on a CPU."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    a = schedule[0] + left
    b = schedule[1] + right
    for injection in range(1, 6):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            a = a + b
            b = a ^ (b << rotation | b >> 32 - rotation)
        a = a + schedule[injection % 3]
        b = b + (schedule[(injection + 1) % 3] + injection)
    return a, b


def uniform_from_bits(bits: UInt32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """The midpoints of 2²³ equal cells of (−1, 1): symmetric, and never 0 or ±1."""
    odd = lax.bitcast_convert_type(bits, jnp.int32) >> 8 | 1
    return odd.astype(jnp.float32) * 2.0**-23


def normal_pairs(
    first: UInt32[Array, "*shape"], second: UInt32[Array, "*shape"]
) -> tuple[Float32[Array, "*shape"], Float32[Array, "*shape"]]:
    """By Box and Muller's method, on a half turn and with a signed radius."""
    length = jnp.sqrt(-2 * jnp.log((uniform_from_bits(first) + 1) / 2))
    radius = jnp.where(first & 1, -length, length)
    angle = math.pi / 2 * uniform_from_bits(second)
    # A CPU's own sine is not vectorised.
    taylor = np.array([(-1) ** (i // 2) / math.factorial(i) for i in range(13)], np.float32)
    cosine, sine = (jnp.polyval(taylor[odd::2][::-1], angle * angle, unroll=8) for odd in (0, 1))
    return radius * cosine, radius * angle * sine


def normal_from_bits(bits: UInt32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """The normal quantile, to float32 accuracy, in half the time of `lax.erf_inv`."""
    u = uniform_from_bits(bits)
    t = jnp.sqrt(_TAIL_SHIFT - jnp.log((1 - u) * (1 + u))) - _TAIL_CENTRE
    coefficients = quantile_polynomial()
    even, odd = (jnp.polyval(coefficients[start::2][::-1], t * t, unroll=16) for start in (0, 1))
    return u * (even + t * odd)


@functools.cache
def quantile_polynomial() -> Float32[np.ndarray, "16"]:
    """Φ⁻¹((1 + u)/2) / u is smooth in t = √(4 − ln(1 − u²)) − 3, tails included."""

    def ratio(t: np.ndarray) -> np.ndarray:
        u = np.sqrt(-np.expm1(_TAIL_SHIFT - (t + _TAIL_CENTRE) ** 2))
        return np.array([NormalDist().inv_cdf((1 + value) / 2) for value in u]) / u

    ends = np.sqrt(_TAIL_SHIFT + np.array([0, 22.01 * np.log(2)])) - _TAIL_CENTRE
    return Chebyshev.interpolate(ratio, 15, ends).convert(kind=Polynomial).coef.astype(np.float32)
