"""Pfaffians, by elimination with complete pivoting.

Complete pivoting leaves a singular matrix's zeros to the last block, which is never divided by.
Plain differentiation is then right at singular matrices, to second order.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

from fermiq_jax.common.arrays import ArrayLike, as_inexact, concrete, skew, total
from fermiq_jax.errors import InputError

LARGEST_EXPANDED = 6


def pfaffian(a: Inexact[ArrayLike, "*batch n n"]) -> Inexact[Array, "*batch"]:
    """Pf a, with (Pf a)² = det a. Its gradient is finite and right at singular matrices.

    Args:
        a: Real or complex antisymmetric matrices, (..., n, n).

    Returns:
        Shape (...). Size 0 gives 1, and an odd size 0.

    Raises:
        InputError: If the matrices are not square and antisymmetric.

    >>> float(fq.pfaffian([[0, 3], [-3, 0]]))
    3.0
    """
    return _pfaffian(_checked(a))


def slog_pfaffian(
    a: Inexact[ArrayLike, "*batch n n"],
) -> tuple[Inexact[Array, "*batch"], Float[Array, "*batch"]]:
    """Pf a = sign · exp(ln|Pf a|), for Pfaffians that would overflow.

    Args:
        a: Real or complex antisymmetric matrices, (..., n, n).

    Returns:
        The sign, or for complex a the phase, and ln|Pf a|. A singular matrix gives (0, −inf).

    Raises:
        InputError: If the matrices are not square and antisymmetric.

    >>> sign, log = fq.slog_pfaffian(np.kron(np.eye(200), [[0, 100], [-100, 0]]))
    >>> int(sign), round(float(log), 2)
    (1, 921.03)
    """
    return _slog_pfaffian(_checked(a))


def pfaffian_expander(entry: Callable[[int, int], PyTree]) -> Callable[[tuple[int, ...]], PyTree]:
    """Pfaffians of principal submatrices as explicit polynomials that share their minors."""

    @functools.cache
    def minor(indices: tuple[int, ...]) -> PyTree:
        if len(indices) == 2:
            return entry(*indices)
        first = indices[0]
        rest = indices[1:]
        terms = [minor((first, q)) * minor(rest[:i] + rest[i + 1 :]) for i, q in enumerate(rest)]
        return total(terms[::2]) - total(terms[1::2])

    return minor


def _checked(a: ArrayLike) -> Array:
    values = concrete(a)
    array = as_inexact(a)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise InputError(f"a Pfaffian needs square matrices, (..., n, n), not {array.shape}")
    # Loose, so that finite differences may step off the antisymmetric matrices.
    if values is not None and values.size:
        symmetric = np.abs(values + values.mT).max()
        if symmetric > 0.01 * max(np.abs(values).max(), 1):
            raise InputError("a Pfaffian needs an antisymmetric matrix; pass (a - a.T) / 2")
    return array


@jax.jit
@functools.partial(jnp.vectorize, signature="(n,n)->()")
def _pfaffian(a: Array) -> Array:
    n = len(a)
    a = skew(a)
    if n % 2 or n == 0:
        return jnp.asarray(n == 0, a.dtype)
    if n <= 4:
        return pfaffian_expander(lambda p, q: a[p, q])(tuple(range(n)))
    pivots, a, active = _eliminate(a, n // 2 - 2)
    last = jnp.nonzero(active, size=4)[0]
    tail = pfaffian_expander(lambda p, q: a[last[p], last[q]])((0, 1, 2, 3))
    return _product(jnp.append(pivots, tail))


@jax.jit
@functools.partial(jnp.vectorize, signature="(n,n)->(),()")
def _slog_pfaffian(a: Array) -> tuple[Array, Array]:
    n = len(a)
    if n % 2 or n == 0:
        return jnp.asarray(n == 0, a.dtype), jnp.log(jnp.asarray(n == 0, a.real.dtype))
    pivots, _, _ = _eliminate(skew(a), n // 2)
    size = jnp.abs(pivots)
    if jnp.iscomplexobj(a):
        return jnp.prod(pivots / jnp.where(size == 0, 1, size)), jnp.sum(jnp.log(size))
    return jnp.prod(jnp.sign(pivots)), jnp.sum(jnp.log(size))


def _eliminate(a: Array, steps: int) -> tuple[Array, Array, Array]:
    """The signed pivots, what is left of `a`, and which of its rows are still active."""
    index = jnp.arange(len(a))

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        a, active = carry
        candidates = active[:, None] & active & (index[:, None] < index)
        sizes = jnp.where(candidates, jnp.abs(lax.stop_gradient(a)), -1)
        i, j = jnp.divmod(jnp.argmax(sizes), len(a))
        between = jnp.sum(active & (index > i) & (index < j))
        # Dividing by the pivot's size first keeps the derivative of 1/pivot from overflowing.
        vanishes = sizes[i, j] == 0
        size = jnp.where(vanishes, 1, sizes[i, j])
        ratio = (a[i] / size) / jnp.where(vanishes, 1, a[i, j] / size)
        reduced = a + (a[j][:, None] * ratio - ratio[:, None] * a[j])
        pivot = jnp.where(between % 2 == 1, -a[i, j], a[i, j])
        return (reduced, active & (index != i) & (index != j)), pivot

    (a, active), pivots = lax.scan(step, (a, jnp.ones(len(a), bool)), length=steps)
    return pivots, a, active


def _product(factors: Array) -> Array:
    """A product that overflows only if its value does."""
    size = jnp.abs(lax.stop_gradient(factors))
    running = jnp.round(jnp.cumsum(jnp.log2(jnp.where(size > 0, size, 1)))).astype(jnp.int32)

    def scaled(values: Array, exponent: Array) -> Array:
        one = jnp.ones((), size.dtype)
        half = exponent // 2
        return values * jnp.ldexp(one, half) * jnp.ldexp(one, exponent - half)

    return scaled(jnp.prod(scaled(factors, -jnp.diff(running, prepend=0))), running[-1])
