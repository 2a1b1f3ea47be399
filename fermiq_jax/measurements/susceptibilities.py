"""Static susceptibilities: χ(q) = ∫ dτ S(q, τ) from 0 to β, with S's first operator at τ.

Each is the response of its operator to a weak field that couples to it. At q = 0 that of the charge
is the compressibility, and that of the spin is β ⟨(Σ S^z)²⟩ / sites.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PyTree

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.engine.observable import Request
from fermiq_jax.measurements.measurement import Measurement
from fermiq_jax.measurements.pairing import DWave
from fermiq_jax.measurements.two_times import BetweenTimes, Matrix, TwoTimes
from fermiq_jax.operators.pairs import Pairs


class _ByMomentum(BetweenTimes):
    is_integrated: ClassVar[bool] = True

    @classmethod
    def at_rest(cls, request: Request) -> Measurement:
        request.sites.require_a_lattice(cls.name)
        return cls(request.sites)

    @property
    def pairs(self) -> Pairs:
        assert self.sites.pairs is not None
        return self.sites.pairs

    def condensed(self, sums: PyTree) -> PyTree:
        return self.pairs.table(sums[0]), sums[1]

    def arranged(self, table: PyTree) -> Numbers:
        return self.pairs.by_momentum(table)


class SpinSusceptibility(_ByMomentum):
    """Of S^z."""

    name = "spin_susceptibility"
    is_of_spins = True
    moves_a_particle = False

    def between(self, point: TwoTimes) -> Matrix:
        return point.spin_correlations()

    def arranged(self, table: PyTree) -> Numbers:
        return super().arranged(table.real)


class ChargeSusceptibility(_ByMomentum):
    """Of n↑ + n↓, less its mean."""

    name = "charge_susceptibility"
    moves_a_particle = False

    def between(self, point: TwoTimes) -> PyTree:
        return point.site_correlations(1), *point.site_means(1), jnp.ones(())

    def condensed(self, sums: PyTree) -> PyTree:
        (matrix, *others), weight = sums
        return (self.pairs.table(matrix), *others), weight

    def arranged(self, means: PyTree) -> Numbers:
        table, later, earlier, beta = (own.real for own in means)
        return super().arranged(
            table - self.pairs.table(later[:, None] * earlier / (beta + 1e-300))
        )


class PairSusceptibility(_ByMomentum):
    """Of pairs on a site."""

    name = "pair_susceptibility"
    adds_a_pair = True

    def between(self, point: TwoTimes) -> Matrix:
        return point.up.particle * point.down.particle


class DWaveSusceptibility(BetweenTimes):
    """Of the d wave, at q = 0."""

    name = "d_wave_susceptibility"
    adds_a_pair = True
    is_integrated: ClassVar[bool] = True

    wave: DWave

    @classmethod
    def at_rest(cls, request: Request) -> Measurement:
        return cls(request.sites, DWave.on(request.sites, cls.name))

    def between(self, point: TwoTimes) -> Matrix:
        return self.wave.terms(point.up.particle, point.down.particle)

    def condensed(self, sums: PyTree) -> PyTree:
        return sums[0].sum(), sums[1]

    def arranged(self, means: Numbers) -> Numbers:
        return means.real
