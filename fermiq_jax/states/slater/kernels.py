"""Weights and direct draws in the Slater space, for CI vectors, matrices and determinants.

The weight is w = d ⟨φ|ρ|φ⟩, in a sector of dimension d. For a CI matrix ψ of up strings by down
strings, ⟨φ|ψ⟩ = a† ψ b*, where a and b list the minors of each spin's orbitals. A direct draw takes
out one particle after another, and draws its orbital given the rest.
"""

import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from fermiq_jax.common.arrays import (
    Numbers,
    Scalar,
    einsum,
    is_traced,
    matmul,
    namespace,
    on_host_if_known,
)
from fermiq_jax.kernels.stops import unless
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.kernels.vectors.determinants import (
    Split,
    joined,
    minors,
    orthonormalise,
    peel,
    peel_determinant,
    product,
    split,
    widest,
)
from fermiq_jax.spaces.ci_layout import both_counts, ci_shape, find_in_basis, require_ci_size
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Distribution, Points, Space
from fermiq_jax.states.fock.kernels import choose_component
from fermiq_jax.states.slater.moments import singlet_cost, singlet_weight
from fermiq_jax.states.state import QSampler, State, Weigher

Unitaries = Complex[Array, "species orbitals orbitals lanes"]

_MOST_GRAM_WORK = 2**32
# The weight outside a sector that counts as rounding, and the same for an entry of a projector.
_STRAY_WEIGHT = 1e-6
_STRAY_ENTRY = 1e-4
_OUTSIDE = "the state does not lie in the sector of this SlaterSpace; use its own, or a PhaseSpace"
# A product this wide reaches the machine's rate, even from a matrix that is not in cache.
_PRODUCT_LANES = 128
_CACHED_ENTRIES = 2**14


class Conjugate(eqx.Module):
    """A matrix whose conjugate is applied, in two parts. A real one costs half."""

    real: Float[Array, "*rows columns"]
    imag: Float[Array, "*rows columns"] | None

    @classmethod
    def of(cls, matrix: Array) -> "Conjugate":
        return cls(matrix.real, matrix.imag) if np.iscomplexobj(matrix) else cls(matrix, None)

    def times(self, b: Split, tile: Tile) -> Split:
        def part(a: Array) -> Split:
            flat = matmul(a.astype(b.dtype).reshape(-1, len(b)), b.reshape(len(b), -1))
            return flat.reshape(-1, *b.shape[1:])

        if self.imag is None:
            return tile.stage(part, self.real)
        real = tile.stage(part, self.real)
        imag = tile.stage(part, self.imag)
        return real + jnp.stack([imag[:, 1], -imag[:, 0]], axis=1)

    def take(self, index: Array | tuple[Array, ...]) -> Complex[Array, "..."]:
        return self.real[index] + (0j if self.imag is None else 1j * self.imag[index])


def _summed(a: Float[Array, "rows ..."]) -> Float[Array, "..."]:
    # On a CPU a product vectorises over the lanes, and a reduction does not.
    return matmul(jnp.ones(len(a), a.dtype), a.reshape(len(a), -1)).reshape(a.shape[1:])


def _minors(space: SlaterSpace, x: Array, tile: Tile) -> list[Split]:
    blocks = [x[: space.orbitals, :0], *space.species(x)][-2:]
    return [minors(tile, tile.stage(split, block)) for block in blocks]


def _outer(up: Split, down: Split) -> Split:
    return product(up[:, None], down[None]).reshape(-1, *up.shape[1:])


def _few(shape: tuple[int, ...]) -> bool:
    """Whether to apply the vectors to one species first, which then needs less room."""
    return shape[0] <= shape[2]


class _VectorWeigher(eqx.Module):
    psi: Conjugate
    space: SlaterSpace = eqx.field(static=True)

    def __call__(self, x: Array, tile: Tile) -> Float[Array, "lanes"]:
        up, down = _minors(self.space, x, tile)
        shape = self.psi.real.shape
        if _few(shape):
            half = self.psi.times(down, tile).reshape(shape[0], *up.shape).swapaxes(0, 1)
            overlaps = _summed(tile.stage(product, half, up[:, None]))
        else:
            overlaps = self.psi.times(tile.stage(_outer, up, down), tile)
        return self.space.states * _summed(overlaps.reshape(-1, tile.lanes) ** 2)


class _MatrixWeigher(eqx.Module):
    rho: Conjugate
    space: SlaterSpace = eqx.field(static=True)

    def __call__(self, x: Array, tile: Tile) -> Float[Array, "lanes"]:
        phi = tile.stage(_outer, *_minors(self.space, x, tile))
        return self.space.states * _summed(
            (phi * self.rho.times(phi, tile)).reshape(-1, tile.lanes)
        )


class DeterminantWeigher(eqx.Module):
    """|⟨φ|ψ⟩|² is the squared volume of φ's orbitals, projected onto those of ψ."""

    projectors: Inexact[Array, "species orbitals orbitals"]
    space: SlaterSpace = eqx.field(static=True)

    def __call__(self, x: Array, tile: Tile) -> Float[Array, "lanes"]:
        log_w = jnp.full(tile.lanes, self.space.log_mass, x.real.dtype)
        for projector, phi in zip(self.projectors, self.space.species(x), strict=True):
            if phi.shape[1]:
                inside = einsum("ij,jal->ial", projector.astype(x.dtype), phi)
                log_w += _summed(jnp.log(orthonormalise(tile, split(inside))[1]))
        return jnp.exp(log_w)


class _Peeling(QSampler):
    space: SlaterSpace = eqx.field(static=True)

    def orbitals(self, tile: Tile, u: Callable[[int], Array | None]) -> list[Split]:
        raise NotImplementedError

    def draw(self, distribution: Distribution, tile: Tile) -> Points:
        blocks = self.orbitals(tile, lambda spin: None)
        return Points(tile.stage(self.space.assemble, blocks), jnp.zeros(tile.lanes))

    def measure(self, rotations: Unitaries, tile: Tile) -> Bool[Array, "m lanes"]:
        blocks = map(joined, self.orbitals(tile, rotations.__getitem__))
        rotated = (einsum("jil,ial->jal", *pair) for pair in zip(rotations, blocks, strict=True))
        bits = jnp.stack([jnp.sum(abs(a) ** 2, axis=1) > 0.5 for a in rotated], axis=1)
        return bits.reshape(-1, tile.lanes)


class _VectorSampler(_Peeling):
    """Draw the down orbitals from one row of ψ, and the up ones from what they leave of ψ."""

    psi: Conjugate
    probabilities: Float[Array, "rows"]

    def orbitals(self, tile: Tile, u: Callable[[int], Array | None]) -> list[Split]:
        size = self.space.orbitals
        ups, downs = both_counts(self.space)
        shape = self.psi.real.shape
        vector, row = jnp.divmod(choose_component(tile, self.probabilities), shape[1])
        start = tile.stage(lambda: split(self.psi.take((vector, row)).T).astype(float))
        down = peel(tile.fork(1), start, size, downs, u(-1))
        if len(self.space.counts) == 1:
            return [down]
        b = minors(tile, down)
        if _few(shape):
            every = self.psi.times(b, tile).reshape(*shape[:2], 2, -1)
            left = jnp.take_along_axis(every, vector[None, None, None], axis=0, mode="clip")[0]
        else:
            left = split(einsum("lab,bl->al", self.psi.take(vector).conj(), joined(b)))
        left = left.astype(b.dtype) * np.array([[[1], [-1]]], b.dtype)
        return [peel(tile.fork(0), left, size, ups, u(0)), down]


class _DeterminantSampler(_Peeling):
    projectors: Inexact[Array, "species orbitals orbitals"]

    def orbitals(self, tile: Tile, u: Callable[[int], Array | None]) -> list[Split]:
        return [
            peel_determinant(tile.fork(spin), self.projectors[spin], count, u(spin))
            if count
            else jnp.zeros((self.space.orbitals, 0, 2, tile.lanes))
            for spin, count in enumerate(self.space.counts)
        ]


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
        return _VectorWeigher(Conjugate.of(self.values), self.space)

    def make_sampler(self) -> QSampler:
        return _sampler(self.values, self.space)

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
        return _floats(self.values.shape, self.space)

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
        return _MatrixWeigher(Conjugate.of(self.values.T), self.space)

    def make_sampler(self) -> QSampler:
        return _sampler(jnp.asarray(self._vectors()), self.space)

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
        return _floats((len(self.values), *ci_shape(self.space)), self.space)


class DeterminantOnSlater(OnSlater):
    """Its `values` are the projectors onto each species' filled orbitals."""

    def make_weigher(self, on_edge: bool) -> Weigher:
        return DeterminantWeigher(self.values, self.space)

    def make_sampler(self) -> QSampler:
        return _DeterminantSampler(self.space, self.values)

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


def _sampler(psi: Array, space: SlaterSpace) -> QSampler:
    probabilities = einsum("kab,kab->ka", psi, psi.conj()).real.ravel()
    return _VectorSampler(space, Conjugate.of(psi), probabilities)


def _floats(shape: tuple[int, ...], space: SlaterSpace) -> int:
    held = math.prod(shape[:2]) if _few(shape) else shape[0] + space.states
    return 2 * max(held, *(widest(space.orbitals, count) for count in space.counts))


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
