"""The bonds of chains and rectangular lattices, and the couplings that stand on them.

Sites count fastest along the first axis. Two sites share one bond at most, so a periodic side of
length 2 is no different from an open one.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact, Int

from fermiq_jax.common.arguments import flag
from fermiq_jax.common.arrays import ArrayLike, namespace
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.stops import unless

# True from the first site of each bond to its second.
Bonds = Bool[np.ndarray, "sites sites"]


class Lattice(NamedTuple):
    """A chain, a rectangle or a box, and whether each of its axes is closed into a ring."""

    sides: tuple[int, ...]
    closed: tuple[bool, ...]

    @classmethod
    def of(cls, sides: Sequence[int], periodic: Unchecked) -> "Lattice":
        """From one flag, or one for each axis."""
        listed = isinstance(periodic, list | tuple) or np.ndim(periodic)
        flags = [flag(own, "periodic") for own in (periodic if listed else [periodic] * len(sides))]
        if len(flags) != len(sides):
            message = f"periodic must be one flag, or one for each of the {len(sides)} axes"
            raise InputError(message, "periodic")
        if any(f and side == 2 for f, side in zip(flags, sides, strict=True)):
            warn(
                "a periodic side of length 2 has one bond here, and in some programs two. To keep "
                "one, make that side open. For two, also double the hopping of those bonds: it "
                "takes a list or a matrix"
            )
        return cls(
            tuple(sides), tuple(f and side > 2 for f, side in zip(flags, sides, strict=True))
        )

    @property
    def places(self) -> Int[np.ndarray, "sites axes"]:
        """The coordinates of each site."""
        sites = np.arange(math.prod(self.sides))
        return np.transpose(np.unravel_index(sites, self.sides, order="F"))

    def sites_at(self, places: Int[np.ndarray, "count axes"]) -> Int[np.ndarray, "count"]:
        return np.ravel_multi_index(tuple(places.T), self.sides, order="F")

    def nearest_neighbours(self) -> Bonds:
        """From each site to the next one along each axis."""
        return self._bonds(np.eye(len(self.sides), dtype=int))

    def next_neighbours(self) -> Bonds:
        """The diagonals of each square, or the second neighbours of a chain."""
        axes = np.eye(len(self.sides), dtype=int)[np.array(self.sides) > 1]
        steps = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
        return self._bonds(np.array(steps) if steps else 2 * axes)

    def _bonds(self, steps: Int[np.ndarray, "steps axes"]) -> Bonds:
        lengths = np.array(self.sides)
        places = self.places
        bonds = np.zeros((len(places),) * 2, bool)
        for step in steps:
            ends = np.where(self.closed, (places + step) % lengths, places + step)
            inside = ((ends >= 0) & (ends < lengths)).all(axis=1)
            bonds[np.flatnonzero(inside), self.sites_at(ends[inside])] = True
        # On a ring of four, two steps reach the same site either way round.
        return bonds & ~np.tril(bonds.T)


def strengths_of_pairs(
    bonds: Bonds, values: ArrayLike, name: str
) -> tuple[Int[np.ndarray, "pairs"], Int[np.ndarray, "pairs"], checks.Values]:
    """The two sites of each pair whose densities interact, and its strength."""
    given = checks.real_numbers(values, name)
    strengths = on_bonds(bonds, given, name)
    joined = bonds
    if given.shape == bonds.shape and given.size > 1:
        if isinstance(given, np.ndarray) and given.diagonal().any():
            raise InputError(f"{name} joins different sites; leave its diagonal empty", name)
        joined = bonds | np.triu(~(bonds | bonds.T), 1)
        joined &= strengths != 0 if isinstance(strengths, np.ndarray) else True
    i, j = np.nonzero(joined)
    return i, j, strengths[i, j]


def on_bonds(bonds: Bonds, values: ArrayLike, name: str, pairs: bool = False) -> checks.Values:
    """Couplings, each once: from one number, a matrix, or a list in the order of the bonds."""
    array = checks.numbers(values, name)
    count = int(bonds.sum())
    if array.size == 1:
        return array.reshape(()) * bonds
    if array.shape == bonds.shape:
        return _each_once(bonds, array, name, pairs)
    if array.shape != (count,):
        raise InputError(f"{name} must be one number, or one for each of the {count} bonds", name)
    return array[np.cumsum(bonds, dtype=int).reshape(bonds.shape) - 1] * bonds


def _each_once(bonds: Bonds, matrix: checks.Values, name: str, pairs: bool) -> checks.Values:
    """Of a matrix that gives each coupling in either triangle, or in both.

    A bond is taken in its own direction, and any other pair of sites from the upper triangle.
    """
    xp = namespace(matrix)
    mirror = matrix.T if pairs else matrix.T.conj()
    gap = abs(matrix - mirror)
    if pairs:
        # A table of strengths is symmetric, and the matrix of the operator is antisymmetric.
        gap = xp.where(np.eye(len(bonds)), abs(matrix), xp.minimum(gap, abs(matrix + mirror)))
    clashes = (matrix != 0) & (mirror != 0) & (gap > checks.SIX_DIGITS * xp.abs(matrix).max())
    if xp is np and clashes.any():
        i, j = np.argwhere(clashes)[0]
        problem = f"{name}[{i}, {j}] is {matrix[i, j]:.6g} and {name}[{j}, {i}] {matrix[j, i]:.6g}"
        fix = "leave the diagonal empty" if pairs and i == j else "make the matrix Hermitian"
        raise InputError(f"{problem}; {fix}, or fill one triangle", name)
    either = xp.where((matrix == 0) & (mirror != 0), -mirror if pairs else mirror, matrix)
    directed = 1.0 * bonds + np.triu(~(bonds | bonds.T), 1) + np.eye(len(bonds)) / 2
    if xp is not np:
        message = f"the triangles of {name} differ; make the matrix Hermitian, or fill one triangle"
        either = unless(clashes.any(), either, message)
    return either * directed


def bond_colours(hopping: Inexact[np.ndarray, "species sites sites"]) -> list[np.ndarray]:
    """Its diagonal, and then sets of bonds that share no site."""
    used = abs(hopping).max(axis=0) > 1e-11 * abs(hopping).max()
    masks: list[np.ndarray] = []
    for i, j in sorted(np.argwhere(np.triu(used, 1)).tolist(), key=lambda bond: bond[1] - bond[0]):
        free = next((mask for mask in masks if not mask[[i, j]].any()), None)
        if free is None:
            masks.append(free := np.zeros_like(used))
        free[i, j] = free[j, i] = True
    return [hopping * mask for mask in (np.diag(used.diagonal()), *masks) if mask.any()]
