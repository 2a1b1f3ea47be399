"""Determinants of one species: their orbitals, their minors, and draws from a vector of those.

Large complex arrays are held as `Split`, since XLA does not vectorise complex numbers on a CPU.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from fermiq_jax.common.arrays import einsum, inverse_root, real_dtype, total
from fermiq_jax.kernels.table import operation
from fermiq_jax.kernels.tile import Stream, Tile
from fermiq_jax.kernels.vectors.occupations import by_rest, by_whole, filled

Split = Float[Array, "*rows 2 lanes"]
Orbital = Complex[Array, "orbitals lanes"]
Orbitals = Complex[Array, "orbitals count lanes"]
# From a step's number and an orbital that holds a particle, to the one in which it is found.
Finder = Callable[[int | Array, Orbital], Orbital]


def split(z: Complex[Array, "*rows lanes"]) -> Split:
    """Real and imaginary parts, on an axis before the lanes."""
    return jnp.stack([z.real, z.imag], axis=-2)


def joined(parts: Split) -> Complex[Array, "*rows lanes"]:
    """The inverse of `split`."""
    return lax.complex(parts[..., 0, :], parts[..., 1, :])


def product(a: Split, b: Split) -> Split:
    """The complex product, entry by entry."""
    ar, ai = jnp.moveaxis(a, -2, 0)
    br, bi = jnp.moveaxis(b, -2, 0)
    return jnp.stack([ar * br - ai * bi, ar * bi + ai * br], axis=-2)


def complex_normals(tile: Tile, stream: Stream, *shape: int) -> Split:
    """Standard normal real and imaginary parts."""
    normals = tile.normal(stream, 2 * math.prod(shape))
    return normals.astype(real_dtype()).reshape(*shape, 2, tile.lanes)


@operation
def orthonormalise(tile: Tile, columns: Split) -> tuple[Split, Float[Array, "count lanes"]]:
    """By Gram and Schmidt, twice over. Beside them stand the squared lengths taken out."""

    def step(found: Orbitals, entry: tuple[Array, Orbital]) -> tuple[Orbitals, Array]:
        unit, square = unit_beside(found, entry[1])
        return found.at[:, entry[0]].set(unit), square

    z = joined(columns)
    numbered = lax.iota(jnp.int32, z.shape[1]), z.swapaxes(0, 1)
    found, squares = lax.scan(step, jnp.zeros_like(z), numbered)
    return split(found), squares


def unit_beside(found: Orbitals, v: Orbital) -> tuple[Orbital, Float[Array, "lanes"]]:
    """The part of v that is orthogonal to `found`, normalised, and its squared length."""
    for _ in range(2):
        v -= jnp.sum(found * jnp.sum(found.conj() * v[:, None], axis=0)[None], axis=1)
    square = jnp.sum(v.real**2 + v.imag**2, axis=0)
    return v * inverse_root(jnp.where(square > 0, square, 1))[None], square


def _by_holes(orbitals: int, count: int) -> bool:
    """Minors grow a column at a time, so a nearly full species would pass through half filling."""
    return 2 * count > orbitals and math.comb(orbitals, orbitals // 2) > 4 * math.comb(
        orbitals, count
    )


def widest(orbitals: int, count: int) -> int:
    """The most minors that are held at once."""
    fewer = orbitals - count if _by_holes(orbitals, count) else count
    return math.comb(orbitals, min(fewer, orbitals // 2))


def _complement(tile: Tile, phi: Split) -> Split:
    orbitals, count = phi.shape[:2]
    generic = np.random.default_rng(0).normal(size=(orbitals, orbitals - count, 2, 1))
    more = jnp.broadcast_to(generic.astype(phi.dtype), (*generic.shape[:3], tile.lanes))
    return orthonormalise(tile, jnp.concatenate([phi, more], axis=1))[0][:, count:]


def _dual(vector: Split, orbitals: int, count: int) -> Split:
    """The amplitudes of the holes, from those of `count` particles, up to one sign."""
    sign = 1 - 2 * (filled(orbitals, count)[:, 1::2].sum(axis=1) % 2)
    return (vector * np.outer(sign, [1, -1])[..., None].astype(vector.dtype))[::-1]


def minors(tile: Tile, phi: Split) -> Split:
    """⟨S|φ⟩ for every string S, up to one phase in each lane, for orthonormal columns."""
    orbitals, count = phi.shape[:2]
    if count in (0, orbitals):
        return split(jnp.ones((1, tile.lanes), phi.dtype))
    if _by_holes(orbitals, count):
        return _dual(minors(tile, _complement(tile, phi)), orbitals, orbitals - count)
    return wedge(tile, phi)


@operation
def wedge(tile: Tile, phi: Split) -> Split:
    """The minors of the columns, built up one column at a time."""
    orbitals, count = phi.shape[:2]

    def grown(shorter: Split, column: Split, length: int) -> Split:
        part, rest, _, _ = by_whole(orbitals, length)
        terms = (product(column[part[:, t]], shorter[rest[:, t]]) for t in range(length))
        return total(-term if t % 2 else term for t, term in enumerate(terms))

    level = phi[:, 0]
    for k in range(1, count):
        level = tile.stage(functools.partial(grown, length=k + 1), level, phi[:, k])
    return level


def choose(shares: Float[Array, "rows lanes"], u: Float[Array, "lanes"]) -> Array:
    """A row for each lane, in proportion to its share. One with no share is never taken."""
    sums = jnp.cumsum(shares, axis=0)
    reached = (sums - shares <= (u * sums[-1])[None]) & (shares > 0)
    return jnp.max(jnp.where(reached, lax.iota(jnp.int32, len(shares))[:, None], 0), axis=0)


def anywhere(normals: Split) -> Finder:
    """Uniform on the sphere, weighted by |⟨v|c⟩|²: one more normal lengthens the part along c."""

    def find(step: int | Array, c: Orbital) -> Orbital:
        z = joined(normals[step])
        along = jnp.sum(c.conj() * z[:-1], axis=0)
        square = jnp.sum(abs(c) ** 2, axis=0)
        stretch = jnp.sqrt(1 + abs(z[-1]) ** 2 * square / abs(along) ** 2) - 1
        return z[:-1] + c * (along * stretch / square)[None]

    return find


def among(u: Orbitals, thresholds: Float[Array, "count lanes"]) -> Finder:
    """One of the orbitals of a′_j = Σ u_ji a_i, by the Born rule."""

    def find(step: int | Array, c: Orbital) -> Orbital:
        row = choose(abs(einsum("jil,il->jl", u, c)) ** 2, thresholds[step])
        return jnp.take_along_axis(u, row[None, None], axis=0)[0].conj()

    return find


def peel(tile: Tile, vector: Split, orbitals: int, count: int, u: Orbitals | None) -> Split:
    """Orbitals φ with density |⟨φ|ψ⟩|², among all or among the rows of u.

    Fix where the other particles are. That leaves one orbital for the last: find it there, and
    take it out of ψ. The shapes never depend on the outcome.
    """
    if count in (0, orbitals):
        first = np.eye(orbitals, count, dtype=vector.dtype)[..., None]
        return split(jnp.broadcast_to(first, (orbitals, count, tile.lanes)))
    if _by_holes(orbitals, count):
        holes = peel(tile, _dual(vector, orbitals, count), orbitals, orbitals - count, u)
        return _complement(tile, holes)
    thresholds = tile.uniform(Stream.MEASUREMENT, 2 * count).astype(vector.dtype)
    if u is not None:
        return _peel(vector, thresholds[:count], orbitals, among(u, thresholds[count:]))
    normals = complex_normals(tile, Stream.DIRECTIONS, count, orbitals + 1)
    return peeled(tile, normals, vector, thresholds[:count])


@operation
def peeled(tile: Tile, normals: Split, vector: Split, thresholds: Array) -> Split:
    """`peel` among all orbitals, from its random numbers."""
    return _peel(vector, thresholds, normals.shape[1] - 1, anywhere(normals))


def _peel(vector: Split, thresholds: Array, orbitals: int, find: Finder) -> Split:
    psi = joined(vector)
    count, lanes = thresholds.shape
    found = jnp.zeros((orbitals, count, lanes), psi.dtype)
    lane = lax.iota(jnp.int32, lanes)
    for step in range(count):
        part, _, whole, sign = by_rest(orbitals, count - step, 1)
        linked = psi[whole] * sign[..., None].astype(psi.dtype)
        rest = choose(jnp.sum(linked.real**2 + linked.imag**2, axis=1), thresholds[step])
        places = jnp.asarray(part)[rest], lane[:, None]
        c = jnp.zeros_like(found[:, 0]).at[places].set(linked[rest, :, lane])
        v = unit_beside(found, find(step, c))[0]
        found = found.at[:, step].set(v)
        psi = jnp.sum(v.conj()[part] * linked, axis=1)
    return split(found)


def peel_determinant(tile: Tile, projector: Array, count: int, u: Orbitals | None) -> Split:
    """As `peel`, for the determinant of the projector's orbitals, at any size."""
    orbitals = len(projector)
    starts = joined(complex_normals(tile, Stream.SIGNS, count, orbitals))
    if u is None:
        find = anywhere(complex_normals(tile, Stream.DIRECTIONS, count, orbitals + 1))
    else:
        find = among(u, tile.uniform(Stream.MEASUREMENT, count).astype(real_dtype()))
    inside = functools.partial(einsum, "ij,jl->il", projector.astype(starts.dtype))

    def step(index: jax.Array, carry: tuple[Orbitals, Orbitals]) -> tuple[Orbitals, Orbitals]:
        found, emptied = carry
        v = unit_beside(found, find(index, unit_beside(emptied, inside(starts[index]))[0]))[0]
        gone = unit_beside(emptied, inside(v))[0]
        return found.at[:, index].set(v), emptied.at[:, index].set(gone)

    nothing = jnp.zeros((orbitals, count, tile.lanes), starts.dtype)
    return split(lax.fori_loop(0, count, step, (nothing, nothing))[0])
