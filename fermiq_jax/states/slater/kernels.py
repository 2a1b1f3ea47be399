"""Weights and direct draws in the Slater space, for CI vectors, matrices and determinants.

The weight is w = d ⟨φ|ρ|φ⟩, in a sector of dimension d. For a CI matrix ψ of up strings by down
strings, ⟨φ|ψ⟩ = a† ψ b*, where a and b list the minors of each spin's orbitals. A direct draw takes
out one particle after another, and draws its orbital given the rest.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from fermiq_jax.common.arrays import (
    einsum,
    matmul,
)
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
from fermiq_jax.spaces.ci_layout import both_counts
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Distribution, Points
from fermiq_jax.states.fock.kernels import choose_component
from fermiq_jax.states.state import QSampler

Unitaries = Complex[Array, "species orbitals orbitals lanes"]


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


class VectorWeigher(eqx.Module):
    """w = d Σ_k |⟨φ|ψ_k⟩|²."""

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


class MatrixWeigher(eqx.Module):
    """w = d ⟨φ|ρ|φ⟩, from the products of the two spins' minors."""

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


class DeterminantSampler(_Peeling):
    """Each species is drawn from its own projector."""

    projectors: Inexact[Array, "species orbitals orbitals"]

    def orbitals(self, tile: Tile, u: Callable[[int], Array | None]) -> list[Split]:
        return [
            peel_determinant(tile.fork(spin), self.projectors[spin], count, u(spin))
            if count
            else jnp.zeros((self.space.orbitals, 0, 2, tile.lanes))
            for spin, count in enumerate(self.space.counts)
        ]


def vector_sampler(psi: Inexact[Array, "count up down"], space: SlaterSpace) -> QSampler:
    """For the mixture of these CI vectors."""
    probabilities = einsum("kab,kab->ka", psi, psi.conj()).real.ravel()
    return _VectorSampler(space, Conjugate.of(psi), probabilities)


def floats_of_a_draw(shape: tuple[int, ...], space: SlaterSpace) -> int:
    """The size of its largest array, for CI vectors of this shape."""
    held = math.prod(shape[:2]) if _few(shape) else shape[0] + space.states
    return 2 * max(held, *(widest(space.orbitals, count) for count in space.counts))
