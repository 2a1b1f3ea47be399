"""A state of fixed numbers of particles, in the form that the Slater space weighs and draws from.

A state of any kind lies in a sector if Tr[ρ P] = 1, for the projector P on those numbers. It is
then held as CI vectors, as the block P ρ P, or, if it is one determinant, as the projectors on its
orbitals. kernels.py gives w = d ⟨φ|ρ|φ⟩ and the direct draws for each of the three.
"""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from fermiq_jax.common.arrays import (
    Numbers,
    Scalar,
    is_traced,
    matmul,
    namespace,
    on_host_if_known,
)
from fermiq_jax.kernels.stops import unless
from fermiq_jax.spaces.ci_layout import ci_shape, find_in_basis, require_ci_size
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.slater.kernels import (
    Conjugate,
    DeterminantSampler,
    DeterminantWeigher,
    MatrixWeigher,
    VectorWeigher,
    floats_of_a_draw,
    vector_sampler,
)
from fermiq_jax.states.slater.moments import singlet_cost, singlet_weight
from fermiq_jax.states.state import QSampler, State, Weigher

_MOST_GRAM_WORK = 2**32
# The weight outside a sector that counts as rounding, and the same for an entry of a projector.
_STRAY_WEIGHT = 1e-6
_STRAY_ENTRY = 1e-4
_OUTSIDE = "the state does not lie in the sector of this SlaterSpace; use its own, or a PhaseSpace"
# A product this wide reaches the machine's rate, even from a matrix that is not in cache.
_PRODUCT_LANES = 128
_CACHED_ENTRIES = 2**14


class OnSlater(State):
    """A state that lies in the sector, as the Slater space sees it."""

    given: State
    space: SlaterSpace = eqx.field(static=True)
    values: Inexact[Array, "..."]

    @property
    def modes(self) -> int:
        return self.space.modes

    def inner_states(self) -> list[State]:
        # Its costs are those of the sector, and not of the state as it was given.
        return []

    @property
    def correlated_vectors(self) -> Inexact[Array, "count up down"] | None:
        """Its CI vectors, if it is held as those."""
        return None

    def own_sector(self) -> SlaterSpace:
        return self.space

    def in_gaussian_space(self) -> State:
        return self.given.in_gaussian_space()

    def in_slater_space(self, space: SlaterSpace) -> State | None:
        return self if space == self.space else self.given.in_slater_space(space)

    def weight_variance(self, space: Space) -> Scalar | None:
        return None

    @property
    def covariance(self) -> Float[Array, "n n"]:
        return self.given.covariance

    def majorana_moments(self, indices: Int[np.ndarray, "count size"]) -> Array:
        return self.given.majorana_moments(indices)


class VectorsOnSlater(OnSlater):
    """Its `values` are CI vectors, and w = d Σ_k |⟨φ|ψ_k⟩|²."""

    @property
    def correlated_vectors(self) -> Inexact[Array, "count up down"] | None:
        return self.values

    def make_weigher(self, on_edge: bool) -> Weigher:
        return VectorWeigher(Conjugate.of(self.values), self.space)

    def make_sampler(self) -> QSampler:
        return vector_sampler(self.values, self.space)

    def ci_vectors(self) -> Inexact[np.ndarray, "count up down"]:
        return np.asarray(self.values, complex)

    def weight_variance(self, space: Space) -> Scalar | None:
        if singlet_cost(self.space, len(self.values)) > _MOST_GRAM_WORK:
            return None
        return (
            np.exp(self.space.log_determinant_moment(2)) * singlet_weight(self.values, self.space)
            - 1
        )

    def draw_floats(self, weighing: bool) -> int:
        return floats_of_a_draw(self.values.shape, self.space)

    def draw_work(self, weighing: bool) -> int:
        return self.values.size // 4 + self.draw_floats(weighing) * self.modes

    @property
    def fewest_lanes(self) -> int:
        return _PRODUCT_LANES * (self.values.size > _CACHED_ENTRIES)


class MatrixOnSlater(VectorsOnSlater):
    """Its weight is linear in ρ, so derivatives hold where levels meet."""

    @property
    def correlated_vectors(self) -> None:
        return None

    def make_weigher(self, on_edge: bool) -> Weigher:
        return MatrixWeigher(Conjugate.of(self.values.T), self.space)

    def make_sampler(self) -> QSampler:
        return vector_sampler(jnp.asarray(self._vectors()), self.space)

    def ci_vectors(self) -> Inexact[np.ndarray, "count up down"]:
        return np.asarray(self._vectors(), complex)

    def _vectors(self) -> Numbers:
        rho = on_host_if_known(self.values)
        levels, vectors = namespace(rho).linalg.eigh(rho)
        scaled = vectors.T * levels.clip(0)[:, None] ** 0.5
        return scaled.reshape(-1, *ci_shape(self.space))

    def weight_variance(self, space: Space) -> None:
        return None

    def draw_floats(self, weighing: bool) -> int:
        return floats_of_a_draw((len(self.values), *ci_shape(self.space)), self.space)


class DeterminantOnSlater(OnSlater):
    """Its `values` are the projectors onto each species' filled orbitals."""

    def make_weigher(self, on_edge: bool) -> Weigher:
        return DeterminantWeigher(self.values, self.space)

    def make_sampler(self) -> QSampler:
        return DeterminantSampler(self.space, self.values)

    def ci_vectors(self) -> Inexact[np.ndarray, "count up down"]:
        return determinant_vector(self.space, np.asarray(self.given.normal, complex))

    def weight_variance(self, space: Space) -> Scalar:
        return np.array(np.expm1(self.space.log_determinant_moment(2)))


def scale_within_sector(weight: Scalar) -> Scalar | None:
    """What normalises the part in the sector. None if the state has other parts."""
    if is_traced(weight):
        return unless(weight < 1 - 100 * _STRAY_WEIGHT, 1 / weight, _OUTSIDE)
    rounding = 64 * np.finfo(weight.dtype).eps
    return 1 / weight if weight > 1 - _STRAY_WEIGHT - rounding else None


def vectors_within(
    space: SlaterSpace, psi: Inexact[Numbers, "count support"], basis: np.ndarray
) -> Inexact[Numbers, "count up down"] | None:
    """CI vectors, from vectors on ascending basis states of Fock space that lie in the sector."""
    require_ci_size(space)
    rows, sign = find_in_basis(space, basis)
    inside = psi[:, rows] * sign[None]
    scale = scale_within_sector((inside * inside.conj()).real.sum())
    return None if scale is None else (inside * scale**0.5).reshape(-1, *ci_shape(space))


def as_determinant(state: State, space: SlaterSpace) -> DeterminantOnSlater | None:
    """A Gaussian state, if its `normal` is a projector of the right rank for each species."""
    species = len(space.counts)
    blocks = jnp.stack([state.normal.T[spin::species, spin::species] for spin in range(species)])
    # Blocks that are projectors leave no room for pairing, or for coherence between the spins.
    gap = jnp.maximum(
        abs(matmul(blocks, blocks) - blocks).max(),
        abs(jnp.trace(blocks, axis1=1, axis2=2) - np.array(space.counts)).max() / space.orbitals,
    )
    if is_traced(gap):
        blocks = unless(gap > 10 * _STRAY_ENTRY, blocks, _OUTSIDE)
    elif gap > max(_STRAY_ENTRY / 10, 100 * np.finfo(gap.dtype).eps):
        return None
    return DeterminantOnSlater(state, space, blocks)


def determinant_vector(
    space: SlaterSpace, normal: Inexact[np.ndarray, "m m"]
) -> Inexact[np.ndarray, "1 up down"]:
    """The CI vector of the determinant with this ⟨a_i† a_j⟩: the minors of its orbitals."""
    require_ci_size(space)
    sides = [np.ones(1)]
    for spin, count in enumerate(space.counts):
        own = slice(spin, None, len(space.counts))
        orbitals = np.linalg.eigh(-normal[own, own].T)[1][:, :count]
        strings = sorted(
            itertools.combinations(range(space.orbitals), count), key=lambda s: s[::-1]
        )
        sides.append(np.linalg.det(orbitals[np.array(strings, int).reshape(len(strings), count)]))
    return np.outer(*sides[-2:])[None]
