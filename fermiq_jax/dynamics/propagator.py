"""The solution of dX/dt = A X + X Aᵀ + D(loss − gain), with A = K − ½ diag(loss + gain).

It is X(t) = R X Rᵀ + Im Z, where R = exp(At) and Z = ∫ R B B† Rᵀ dt. A short step is doubled, so A
may be singular. Z is kept as F F† and R is held to R Rᵀ + Re Z = I. Then no rounding can lead out
of the domain, and none feeds a mode that the jumps do not reach.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import Numbers, matmul, namespace, skew, total

_TERMS = 14
_NODES = 7
_LONGEST_STEP = 0.25
MOST_DOUBLINGS = 80


class Propagator(NamedTuple):
    """X → R X Rᵀ + source, where R is the `rotation`."""

    rotation: Float[Numbers, "n n"]
    source: Float[Numbers, "n n"]

    def __call__(self, x: Numbers) -> Numbers:
        r, c = (namespace(self, x).broadcast_to(a, x.shape) for a in self)
        return skew(_times(_times(r, x), r.mT) + c)


def propagator(
    k: Float[Numbers, "n n"],
    loss: Float[Numbers, "m"],
    gain: Float[Numbers, "m"],
    time: Numbers | float,
) -> Propagator:
    """In NumPy, or else traced and differentiable."""
    solve = _factored if namespace(k, loss, gain, time) is np else jax.jit(_traced)
    return solve(k, loss, gain, time)


def fastest_rate(k: Numbers, loss: Numbers, gain: Numbers) -> Numbers:
    """A bound on the norm of A."""
    return namespace(k).abs(k).sum(axis=0).max() + (loss + gain).max() / 2


def _times(a: Numbers, b: Numbers) -> Numbers:
    return a @ b if namespace(a, b) is np else matmul(a, b)


def _first_step(
    k: Numbers, loss: Numbers, gain: Numbers, time: Numbers | float
) -> tuple[Numbers, Numbers, list[Numbers]]:
    """How often to double, the step h, and the terms (A h)^j / j!."""
    xp = namespace(k, loss, gain, time)
    reach = xp.abs(time) * fastest_rate(k, loss, gain)
    count = xp.ceil(
        xp.log2(xp.maximum((reach if xp is np else lax.stop_gradient(reach)) / _LONGEST_STEP, 1))
    )
    step = time * xp.ldexp(xp.ones((), k.dtype), -count.astype(int))
    a = step * (k - xp.diag(xp.tile(loss + gain, 2)) / 2)
    terms = [xp.eye(len(k), dtype=k.dtype)]
    for order in range(1, _TERMS):
        terms.append(_times(terms[-1], a) / order)
    return xp.minimum(count, MOST_DOUBLINGS).astype(int), step, terms


def _at_nodes(terms: list[Numbers]) -> list[tuple[float, Numbers]]:
    """Gauss's weights, and R at his nodes within the step."""
    nodes, weights = (a.tolist() for a in np.polynomial.legendre.leggauss(_NODES))
    return [
        (weight / 2, total(((node + 1) / 2) ** j * term for j, term in enumerate(terms)))
        for node, weight in zip(nodes, weights, strict=True)
    ]


def _repeated(count: Numbers, double: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
    if namespace(start) is np:
        return functools.reduce(lambda carry, _: double(carry), range(count), start)

    def doubling(carry: PyTree, index: Array) -> tuple[PyTree, None]:
        return lax.cond(index < count, double, lambda carry: carry, carry), None

    return lax.scan(doubling, start, jnp.arange(MOST_DOUBLINGS))[0]


def _factored(k: Numbers, loss: Numbers, gain: Numbers, time: Numbers | float) -> Propagator:
    xp = namespace(k, loss, gain, time)
    count, step, terms = _first_step(k, loss, gain, time)
    lose, add = (xp.diag(xp.sqrt(rate * step)) for rate in (loss, gain))
    b = xp.block([[lose, add], [-1j * lose, 1j * add]])

    b = b[:, b.any(axis=0)] if xp is np else b

    def narrowed(parts: list[Numbers]) -> Numbers:
        f = xp.concatenate(parts, axis=1)
        return f if f.shape[1] <= len(f) else xp.linalg.qr(f.T, mode="r").T

    def double(carry: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        r = _times(carry[0], carry[0])
        f = narrowed([carry[1], _times(*carry)])
        gap = terms[0] - _times(r, r.T) - _times(f, f.conj().T).real
        return r + _times(gap, r) / 2, f

    first = narrowed([weight**0.5 * _times(r, b) for weight, r in _at_nodes(terms)])
    r, f = _repeated(count, double, (sum(terms[::-1]), first))
    return Propagator(r, _times(f, f.conj().T).imag)


def _plain(k: Numbers, loss: Numbers, gain: Numbers, time: Numbers | float) -> Propagator:
    """The same with no factor, which has no derivative where a rate is 0."""
    count, step, terms = _first_step(k, loss, gain, time)
    d = jnp.kron(jnp.array([[0, 1], [-1, 0]], k.dtype), jnp.diag(step * (loss - gain)))
    source = total(weight * matmul(matmul(r, d), r.T) for weight, r in _at_nodes(terms))

    def double(half: Propagator) -> Propagator:
        r = matmul(half.rotation, half.rotation)
        # This only takes out rounding, so it has no derivative.
        gap = lax.stop_gradient(terms[0] - matmul(r, r.T)) * ((loss + gain).max() == 0)
        return Propagator(r + matmul(gap, r) / 2, half(half.source))

    return _repeated(count, double, Propagator(total(terms[::-1]), source))


@jax.custom_jvp
def _traced(k: Numbers, loss: Numbers, gain: Numbers, time: Numbers | float) -> Propagator:
    return _factored(k, loss, gain, time)


@_traced.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Propagator, Propagator]:
    return _traced(*primals), jax.jvp(_plain, primals, tangents)[1]
