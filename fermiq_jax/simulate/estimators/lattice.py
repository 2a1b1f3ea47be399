"""Averages over a lattice: densities, correlations by distance, and structure factors.

With C_ij = ⟨S^z_i S^z_j⟩ for the spin, and ⟨n_i n_j⟩ − ⟨n_i⟩⟨n_j⟩ for the charge, C(d) is the mean
of C_ij over the pairs at the distance d, and S(q) = Σ_ij cos q·(r_i − r_j) C_ij / sites. Index k of
an axis of length L stands for q = 2πk / L.
"""

import itertools
import math
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PyTree

from fermiq_jax.common.arrays import Numbers, added_at, namespace, total
from fermiq_jax.errors import InputError
from fermiq_jax.operators.lattices import Lattice
from fermiq_jax.simulate.couplings import Couplings
from fermiq_jax.simulate.estimators.estimator import Estimator, Symmetry, Wanted
from fermiq_jax.simulate.points import Point


class Density(Estimator):
    """⟨n↑ + n↓⟩ or, with no spins, ⟨n⟩, averaged over the sites."""

    spins: int = eqx.field(static=True)

    @classmethod
    def build(cls, name: str, wanted: Wanted) -> Estimator:
        if wanted.is_spinless and cls is Density:
            return cls(name, 1)
        wanted.require_spins(name)
        if not wanted.has_whole_sites:
            raise InputError(f"{name} needs whole sites; keep modes 2j and 2j + 1 of each")
        return cls(name, 2)

    def measure(self, point: Point, couplings: Couplings) -> Inexact[Array, ""]:
        return self.spins * point.occupations.mean()


class DoubleOccupancy(Density):
    """⟨n↑ n↓⟩, averaged over the sites."""

    def measure(self, point: Point, couplings: Couplings) -> Inexact[Array, ""]:
        up = namespace(point).arange(0, point.modes, 2)
        return point.products(up[:, None] + np.array([0, 1, 1, 0]), 2).mean()


class SpinByDistance(Estimator):
    """Sums of C_ij by r_j − r_i, which counts modulo L on a ring and modulo 2L on an open axis."""

    is_fourier: ClassVar[bool] = False

    lattice: Lattice = eqx.field(static=True)
    symmetries: tuple[Symmetry, ...] = eqx.field(static=True)

    @classmethod
    def build(cls, name: str, wanted: Wanted) -> Estimator:
        wanted.require_the_whole(name)
        if wanted.lattice is None:
            problem = f"{name} needs the distances of a Hubbard model that was given a shape"
            raise InputError(f"{problem}; estimate the correlations of all the pairs instead")
        return cls(name, wanted.lattice, wanted.symmetries)

    def measure(self, point: Point, couplings: Couplings) -> PyTree:
        return point.spin_correlations()

    def condensed(self, sums: PyTree) -> PyTree:
        return self.by_displacement(sums)

    def entries(self, mean: PyTree) -> dict[str, PyTree]:
        return {self.name: self.arranged(mean)}

    @property
    def periods(self) -> tuple[int, ...]:
        return tuple(side * (2 - closed) for side, closed in zip(*self.lattice, strict=True))

    def by_displacement(self, pairs: Float[Numbers, "sites sites"]) -> Float[Numbers, "*periods"]:
        places = self.lattice.places.T
        steps = tuple(places[:, None, :] - places[:, :, None])
        bins = np.ravel_multi_index(steps, self.periods, mode="wrap").ravel()
        return added_at(math.prod(self.periods), bins, pairs.ravel()).reshape(self.periods)

    def arranged(self, table: Float[Numbers, "*periods"]) -> Float[Numbers, "*sides"]:
        images = [_reflected(table.transpose(axes), flips) for axes, flips in self.symmetries]
        table = total(images) / len(images) if images else table
        sites = math.prod(self.lattice.sides)
        if self.is_fourier:
            waves = tuple(slice(None, None, 2 - closed) for closed in self.lattice.closed)
            return namespace(table).fft.fftn(table).real[waves] / sites
        return self._folded(table) / self._folded(self.by_displacement(np.ones((sites, sites))))

    def _folded(self, table: Float[Numbers, "*periods"]) -> Float[Numbers, "*sides"]:
        """Along an open axis, d and −d are one distance."""
        for axis in np.flatnonzero(~np.array(self.lattice.closed)).tolist():
            table = table + _reflected(table, (axis,))
        return table[tuple(map(slice, self.lattice.sides))]


class SpinStructureFactor(SpinByDistance):
    """Its Fourier transform."""

    is_fourier = True


class ChargeByDistance(SpinByDistance):
    """The same for the connected correlations of the density."""

    def measure(self, point: Point, couplings: Couplings) -> PyTree:
        return point.site_correlations(1), point.occupations.reshape(-1, 2).sum(axis=1)

    def condensed(self, sums: PyTree) -> PyTree:
        return self.by_displacement(sums[0]), sums[1]

    def entries(self, mean: PyTree) -> dict[str, PyTree]:
        table, n = mean
        return {self.name: self.arranged(table - self.by_displacement(n[:, None] * n))}


class ChargeStructureFactor(ChargeByDistance):
    """Its Fourier transform."""

    is_fourier = True


def _reflected(table: Numbers, axes: tuple[int, ...]) -> Numbers:
    """d → −d along those axes."""
    xp = namespace(table)
    return xp.roll(xp.flip(table, axes), 1, axes) if axes else table


def symmetries_of(
    lattice: Lattice, h: Inexact[np.ndarray, "species sites sites"], u: Float[np.ndarray, "sites"]
) -> tuple[Symmetry, ...]:
    """The exchanges and reflections of axes that leave a Hubbard model as it is."""
    count = len(lattice.sides)
    found = []
    for axes in itertools.permutations(range(count)) if count <= 3 else [tuple(range(count))]:
        if any(tuple(own[axis] for axis in axes) != own for own in lattice):
            continue
        for flips in itertools.product((False, True), repeat=min(count, 3)):
            flipped = tuple(np.flatnonzero(flips).tolist())
            image = _image(lattice, axes, flipped)
            if np.allclose(h[:, image][:, :, image], h, 0, 1e-12) and (u[image] == u).all():
                found.append((axes, flipped))
    return tuple(found)


def _image(
    lattice: Lattice, axes: tuple[int, ...], flipped: tuple[int, ...]
) -> Int[np.ndarray, "sites"]:
    places = lattice.places[:, axes]
    places[:, flipped] = np.array(lattice.sides)[[*flipped]] - 1 - places[:, flipped]
    return lattice.sites_at(places)
