"""The determinant φ₀ of a state's natural orbitals, and the exact mean of ln w₀ under its Q.

Let w₀(φ) = d |⟨φ|φ₀⟩|² be the weight of φ₀. The operator ∫ |φ⟩⟨φ| w₀^t dφ commutes with rotations
within the filled orbitals and within the empty ones. So it depends only on the number k of excited
particles of each species, and is in proportion to ∏_{j ≤ k} j / (j + t) (Faraut and Korányi,
"Function spaces and reproducing kernels on bounded symmetric domains"). Its slope at t = 0 gives

    E_Q[ln w₀] = E_Q₀[ln w₀] − Σ_species ⟨H_k⟩,    H_k = 1 + 1/2 + … + 1/k.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from fermiq_jax.common.arrays import matmul
from fermiq_jax.kernels.vectors.occupations import by_rest, by_whole
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.slater.moments import Vectors, normal_of

Projectors = Inexact[Array, "species orbitals orbitals"]
# The numbers that are held at once, whatever the size of the vector.
_MOST_HELD = 2**22
# So many steps take half of the least gap to 1, in float64.
LEAST_GAP, _SIGN_STEPS = 0.05, 16


class NaturalDeterminant(NamedTuple):
    """The projectors onto each species' fullest natural orbitals, and the particles outside them.

    `gap` is the least step in occupation from those orbitals to the others.
    """

    projectors: Projectors
    excited: Float[Array, ""]
    gap: Float[Array, ""]


@functools.partial(jax.jit, static_argnums=1)
def natural_determinant(psi: Vectors, space: SlaterSpace) -> NaturalDeterminant:
    """It is smooth in ψ where the gap is at least `LEAST_GAP`, and has no meaning elsewhere."""
    species = len(space.counts)
    normal = normal_of(psi, space)
    normal = normal if jnp.iscomplexobj(psi) else normal.real
    projectors, excited, gap = [], jnp.zeros((), normal.real.dtype), jnp.ones((), normal.real.dtype)
    for spin, count in enumerate(space.counts):
        own = normal.T[spin::species, spin::species]
        # Eigenvectors have no derivative where occupations are equal, and none is needed here.
        orbitals = jnp.linalg.eigh(lax.stop_gradient(own))[1]
        occupations = jnp.sum(orbitals.conj() * matmul(own, orbitals), axis=0).real
        empty = space.orbitals - count
        below = occupations[empty - 1] if empty else 0
        above = occupations[empty] if count else 1
        projectors.append(_projector_above(own, lax.stop_gradient(below + above) / 2))
        excited += occupations[:empty].sum()
        gap = jnp.minimum(gap, above - below)
    return NaturalDeterminant(jnp.stack(projectors), excited, gap)


def _projector_above(matrix: Inexact[Array, "n n"], level: ArrayLike) -> Inexact[Array, "n n"]:
    """(1 + sign(matrix − level)) / 2, by the iteration of Newton and Schulz."""

    def step(_: int, sign: Array) -> Array:
        return (3 * sign - matmul(sign, matmul(sign, sign))) / 2

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return (identity + lax.fori_loop(0, _SIGN_STEPS, step, matrix - level * identity)) / 2


@functools.partial(jax.jit, static_argnums=2)
def mean_log_weight(psi: Vectors, projectors: Projectors, space: SlaterSpace) -> Float[Array, ""]:
    """E_Q[ln w₀], for the determinant of those projectors."""
    norm = jnp.sum((psi * psi.conj()).real)
    mean = norm * float(space.log_determinant_moment(1, slope=True))
    for spin, count in enumerate(space.counts):
        if 0 < count < space.orbitals:
            own = jnp.moveaxis(psi, spin - len(space.counts), -1)
            empty = jnp.eye(space.orbitals, dtype=projectors.dtype) - projectors[spin]
            mean -= _harmonic_number(own.reshape(-1, own.shape[-1]), empty, count)
    return mean


def _harmonic_number(
    rows: Inexact[Array, "rows strings"], empty: Inexact[Array, "orbitals orbitals"], count: int
) -> Float[Array, ""]:
    """Σ_rows ⟨H_K⟩ for K = Σ empty_ij a†_i a_j, by the series H_k = −Σ_j (−1)^j C(k, j) / j."""
    orbitals = len(empty)
    lowering, raising = by_rest(orbitals, count, 1), by_whole(orbitals, count)
    source, sign = np.zeros((2, len(lowering.part), orbitals), np.int32)
    source[lowering.rest, lowering.part] = lowering.whole
    sign[lowering.rest, lowering.part] = lowering.sign

    def of_a_row(psi: Array) -> Array:
        def next_term(term: Array, j: Array) -> tuple[Array, Array]:
            moved = matmul(term[source] * sign.astype(psi.dtype), empty.T)
            counted = (moved[raising.rest, raising.part] * raising.sign.astype(psi.dtype)).sum(1)
            term = ((j - 1) * term - counted) / j
            return term, -jnp.sum(psi.conj() * term).real / j

        orders = jnp.arange(1, min(count, orbitals - count) + 1, dtype=psi.real.dtype)
        return lax.scan(next_term, psi, orders)[1].sum()

    batch = max(_MOST_HELD // source.size, 1)
    return lax.map(jax.checkpoint(of_a_row), rows, batch_size=min(batch, len(rows))).sum()
