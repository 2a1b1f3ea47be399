"""Random rotations of tridiagonal antisymmetric matrices, by Householder reflections.

Reflection m acts on the last m coordinates, and rotates the first of them to a uniform direction.
"""

import itertools
from typing import Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fermiq_jax.common.arrays import (
    inverse_root,
    lanes_first,
    lanes_last,
    matmul,
    total,
)
from fermiq_jax.kernels.matrices.elimination import block_sizes
from fermiq_jax.kernels.matrices.library_calls import each_matrix
from fermiq_jax.kernels.table import operation
from fermiq_jax.kernels.tile import Stream, Tile

Lengths = TypeVar("Lengths", int, np.ndarray)


class Reflections(eqx.Module):
    """The normal vectors of reflections 1 … largest, packed end to end."""

    normals: Float[Array, "entries lanes"]
    largest: int = eqx.field(static=True)

    @classmethod
    def draw(cls, tile: Tile, largest: int, dtype: np.dtype) -> Self:
        normals = tile.normal(Stream.DIRECTIONS, largest * (largest + 1) // 2)
        return cls(normals.astype(dtype), largest)

    def vectors(
        self, tile: Tile, lengths: Int[np.ndarray, "count"], size: int
    ) -> Float[Array, "count size lanes"]:
        """v with H = I − v vᵀ, for each of the given reflections, padded in front to `size`."""
        offset = np.arange(size) - (size - lengths[:, None])
        index = _start(lengths)[:, None] + np.maximum(offset, 0)
        inside = (offset >= 0)[..., None]
        pivot = (offset == 0)[..., None]
        g = tile.stage(lambda normals: jnp.where(inside, normals[index], 0), self.normals)
        head = self.normals[_start(lengths)]

        def length(g: Array) -> Array:
            if tile.tiling.sweeps_lanes(size):
                return jnp.sqrt(total(g[:, j] ** 2 for j in range(size)))
            return jnp.sqrt(matmul(jnp.ones(size, g.dtype), g * g))

        def scaled(g: Array, norm: Array) -> Array:
            shift = jnp.copysign(norm, head)
            scale = inverse_root(norm * (norm + jnp.abs(head)))
            return (g + jnp.where(pivot, shift[:, None], 0)) * scale[:, None]

        return tile.stage(scaled, g, tile.stage(length, g))

    def orient(self, couplings: Float[Array, "n-1 lanes"]) -> Float[Array, "n-1 lanes"]:
        """Give each coupling a random sign, since a stable reflection covers half the sphere."""
        return jnp.copysign(couplings, self.normals[_start(np.arange(len(couplings), 0, -1))])

    def rotate(self, tile: Tile, couplings: Float[Array, "n-1 lanes"]) -> Float[Array, "n n lanes"]:
        """O T Oᵀ, where T[p, p+1] = couplings[p] and O = H_largest … H_3 H_2."""
        if tile.tiling.sweeps_lanes(len(couplings) + 1):
            return self._rotate_lanes(tile, couplings)
        return self._rotate_matrices(tile, couplings)

    def _rotate_lanes(self, tile: Tile, couplings: Array) -> Array:
        n = len(couplings) + 1

        def reflect(x: Array, v: Array) -> tuple[Array, None]:
            v = tile.stage(lambda v: v, v)
            p = tile.stage(lambda x, v: total(x[j] * v[j] for j in range(len(v))), x, v)
            return x + (p[:, None] * v - v[:, None] * p), None

        x = jnp.zeros((0, 0, couplings.shape[-1]), couplings.dtype)
        for done, size in itertools.pairwise([0, *block_sizes(n)]):
            x = tile.stage(_extend, x, couplings[n - size : n - max(done, 1)])
            lengths = np.arange(max(done, 2), self.largest + 1 if size == n else size)
            if len(lengths):
                x, _ = lax.scan(reflect, x, self.vectors(tile, lengths, size))
        return x

    def _rotate_matrices(self, tile: Tile, couplings: Array) -> Array:
        n = len(couplings) + 1
        v = lanes_first(self.vectors(tile, np.arange(self.largest, 1, -1), n))
        v = jnp.pad(v, ((0, 0), (n - self.largest, 1), (0, 0)))
        if tile.tiling.on_cpu:
            o = each_matrix(_product_of_reflections, v)
        else:
            # The compact WY form, since accelerators do not batch the product of reflections.
            identity = jnp.eye(n, dtype=v.dtype)
            gram = jnp.triu(matmul(v, v.mT), 1) + identity
            o = identity - matmul(v.mT, lax.linalg.triangular_solve(gram, v, left_side=True))
        # T joins even coordinates to odd ones only, which halves the product.
        t = jnp.pad(couplings.T, ((0, 0), (0, 1)))[:, None]
        even = o[..., ::2]
        odd = o[..., 1::2]
        half = matmul(even * t[..., ::2] - jnp.roll(even, -1, -1) * t[..., 1::2], odd.mT)
        return tile.stage(lambda a: a - a.swapaxes(0, 1), tile.stage(lanes_last, half))


@operation
def rotated(
    tile: Tile, couplings: Float[Array, "n-1 lanes"], *, largest: int, orient: bool
) -> Float[Array, "n n lanes"]:
    """The tile's own reflections, up to `largest`, applied to a tridiagonal matrix."""
    reflections = Reflections.draw(tile, largest, couplings.dtype)
    couplings = tile.stage(reflections.orient, couplings) if orient else couplings
    return reflections.rotate(tile, couplings)


def _product_of_reflections(v: Float[Array, "n n"]) -> Float[Array, "n n"]:
    head = jnp.diagonal(v)
    return lax.linalg.householder_product(v.T / jnp.where(head == 0, 1, head)[None], head**2)


def _start(lengths: Lengths) -> Lengths:
    return lengths * (lengths - 1) // 2


def _extend(x: Array, couplings: Array) -> Array:
    """Put rows of the tridiagonal matrix in front of `x`."""
    size = len(couplings) + max(len(x), 1)
    t = jnp.pad(couplings, ((0, size - len(couplings)), (0, 0)))
    above = np.eye(size, k=1, dtype=x.dtype)[..., None]
    padded = jnp.pad(x, ((size - len(x), 0), (size - len(x), 0), (0, 0)))
    return padded + above * t[:, None] - above.swapaxes(0, 1) * t
