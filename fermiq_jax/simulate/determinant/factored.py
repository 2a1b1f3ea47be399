"""Long products of slices, and the Green's function of two of them, with no loss of small scales.

A product is held as Q e^d T, with Q unitary, T well conditioned, and the scales d as logarithms so
that float32 cannot overflow. With e^d split into its large and its small part,

    I + A B† = Q_A large_A (Q_A† Q_B / large_A large_B + small_A T_A T_B† small_B) large_B Q_B†,

and the bracket never adds a large number to a small one. Each function takes one spin.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact

Matrix = Inexact[Array, "sites sites"]


class Factors(NamedTuple):
    """Q e^d T, and det Q over the phase of the product's own determinant."""

    q: Matrix
    d: Float[Array, "sites"]
    t: Matrix
    phase: Inexact[Array, ""]

    @classmethod
    def identity(cls, sites: int, dtype: DTypeLike) -> Self:
        one = jnp.eye(sites, dtype=dtype)
        return cls(one, jnp.zeros(sites), one, jnp.ones((), dtype))

    def extended(self, x: Matrix) -> "Factors":
        """The factors of B Q e^d T, given x = B Q."""
        # The columns are sorted beforehand, since a QR with pivoting runs on no accelerator.
        norms = self.d + jnp.log(jnp.linalg.norm(x, axis=0))
        order = jnp.argsort(-lax.stop_gradient(norms))
        q, r = jnp.linalg.qr(x[:, order])
        d = self.d[order]
        pivots = jnp.diagonal(r)
        r = r / abs(pivots)[:, None] * jnp.exp(jnp.triu(d - d[:, None]))
        swaps = jnp.triu(order[:, None] > order).sum()
        phase = self.phase * _sign_of(swaps) * _phase_of(pivots).conj()
        return Factors(q, d + jnp.log(abs(pivots)), r @ self.t[order], phase)


def green(a: Factors, b: Factors) -> tuple[Matrix, Float[Array, ""], Inexact[Array, ""]]:
    """G = (I + A B†)⁻¹, and the logarithm of the size of det(I + A B†), and its phase.

    That lacks the phase of det A B†, which only an imaginary field gives.
    """
    large_a, large_b = jnp.maximum(a.d, 0), jnp.maximum(b.d, 0)
    left = a.q.conj().T * jnp.exp(-large_a)[:, None]
    right = b.q * jnp.exp(-large_b)
    small_a = a.t * jnp.exp(a.d - large_a)[:, None]
    small_b = b.t * jnp.exp(b.d - large_b)[:, None]
    lu, rows = jax.scipy.linalg.lu_factor(left @ right + small_a @ small_b.conj().T)
    pivots = jnp.diagonal(lu)
    log = jnp.log(abs(pivots)).sum() + large_a.sum() + large_b.sum()
    swaps = (rows != jnp.arange(len(rows))).sum()
    phase = a.phase * b.phase.conj() * _sign_of(swaps) * _phase_of(pivots)
    return right @ jax.scipy.linalg.lu_solve((lu, rows), left), log, phase


def _sign_of(swaps: Array) -> Float[Array, ""]:
    return jnp.where(swaps % 2, -1.0, 1.0)


def _phase_of(pivots: Array) -> Inexact[Array, ""]:
    if not jnp.iscomplexobj(pivots):
        return _sign_of((pivots < 0).sum())
    return jnp.exp(1j * jnp.angle(pivots).sum())
