"""From the arguments of a thermal state or a ground state to its method, with every check.

ρ = e^{−βH} / Z is sampled by determinant Monte Carlo, and a ground state by the same chains with a
projection. Both need H to keep each spin's number, with an interaction U n↑ n↓ on each site.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import real_number, whole_number
from fermiq_jax.common.arrays import ArrayLike, Numbers, concrete, is_traced
from fermiq_jax.errors import InputError
from fermiq_jax.inputs import checks
from fermiq_jax.measurements.couplings import Couplings, is_zero
from fermiq_jax.measurements.responses import Entropy
from fermiq_jax.operators.hamiltonians import Hamiltonian
from fermiq_jax.operators.lattice import Lattice
from fermiq_jax.operators.pairs import Pairs
from fermiq_jax.operators.symmetries import Symmetries
from fermiq_jax.simulate.determinant.filling import SignAndNumber
from fermiq_jax.simulate.determinant.method import Determinant
from fermiq_jax.simulate.determinant.model import Model
from fermiq_jax.simulate.determinant.projection import Projector
from fermiq_jax.simulate.determinant.slices import Structure, hubbard_form
from fermiq_jax.simulate.determinant.warm_chains import WarmChains
from fermiq_jax.simulate.request import Asked

_FEWEST_CHAINS = 8
DEFAULT_TAUS = 21
_LAST_TAU_OF_A_GROUND_STATE = 5.0


class Given(NamedTuple):
    """The arguments that may be traced. Only the first two have derivatives."""

    couplings: Couplings
    density: Numbers | None
    key: Numbers
    start: WarmChains | None = None

    @classmethod
    def of(
        cls, key: Numbers, hamiltonian: Hamiltonian, beta: ArrayLike, density: ArrayLike | None
    ) -> "Given":
        """With no β, for a ground state."""
        beta, density = (
            None if value is None else _one_number(value, name)
            for name, value in (("beta", beta), ("density", density))
        )
        return cls(dataclasses.replace(Couplings.of(hamiltonian), beta=beta), density, key)


class Job(NamedTuple):
    """The arguments that may not. One with `electrons` is a projection."""

    asked: Asked
    lattice: Lattice | None
    time_step: float | None
    chains: int | None
    taus: ArrayLike | None = None
    electrons: int | Sequence[int] | None = None
    projection: float | None = None
    takes_snapshots: bool = False

    def method(self, given: Given, is_symmetric: bool = True) -> Determinant:
        """It makes every refusal that needs no sweep. It may average over no symmetry."""
        couplings, density, key, start = given
        limits.require(couplings.modes, limits.THERMAL_MODES, "the number of modes", "hamiltonian")
        is_paired = couplings.delta is not None and not is_zero(couplings.delta)
        couplings = hubbard_form(
            couplings if is_paired else dataclasses.replace(couplings, delta=None)
        )
        electrons = None if self.electrons is None else _of_each_spin(self.electrons, couplings)
        if electrons:
            couplings = dataclasses.replace(couplings, beta=np.array(math.inf))
        beta = float(couplings.beta)  # type: ignore[arg-type]
        if not electrons and not 0 <= beta < math.inf:
            raise InputError("beta must not be negative", "beta")
        if density is not None and not (0 < density < 2 and beta > 0):
            raise InputError(
                "density must lie between 0 and 2, and needs a beta above 0", "density"
            )
        chains = self.chains and whole_number(self.chains, "chains", _FEWEST_CHAINS)
        limits.require(chains or 0, limits.CHAINS, "chains", "chains")

        structure = Structure.of(couplings, electrons)
        symmetries = None
        if is_symmetric and self.asked.sites.is_whole:
            h = np.asarray(couplings.h)
            symmetries = Symmetries.of(self.lattice, h, structure.u, structure.isotropic)
        turns = symmetries.turns if symmetries else None
        pairs = Pairs(self.lattice, turns) if self.lattice else None
        measurements = self.asked.measurements(
            pairs, is_thermal=not electrons, is_at_rest=True, symmetries=symmetries
        )
        if not beta and any(isinstance(own, Entropy) for own in measurements.named.values()):
            raise InputError("the entropy and the pressure need a beta above 0", "beta")
        if start and start.fields.shape[1::2] != (measurements.copies, len(structure.u)):
            problem = "these chains have other sites, or differ in whether they serve a purity"
            raise InputError(f"{problem}; leave start out", "start")
        model = Model(
            np.asarray(key),
            couplings,
            measurements.plus(SignAndNumber(self.asked.sites)),
            None if density is None else float(density),
            _checked_taus(self.taus, beta) if measurements.with_taus else None,
            electrons,
        )
        model.takes_snapshots = self.takes_snapshots
        if not electrons:
            return Determinant(model, self.time_step, chains, start)
        if self.projection is not None and not real_number(self.projection, "projection") > 0:
            raise InputError("projection must be above 0; or leave it out", "projection")
        return Projector(model, self.time_step, chains, self.projection)


def _one_number(value: ArrayLike, name: str) -> Numbers:
    given = concrete(value, name)
    if name == "beta" and given is not None and np.isinf(given).any():
        problem = "a thermal run gives no ground state; give a finite beta"
        fix = "fix the electrons and use method projector, which is fq.simulate.ground_state"
        raise InputError(f"{problem}, or {fix}", name)
    number = checks.real_numbers(value, name)
    if number.shape:
        raise InputError(f"{name} must be one number; for several, use jax.vmap", name)
    return number


def _of_each_spin(electrons: int | Sequence[int], couplings: Couplings) -> tuple[int, int]:
    counts = [whole_number(own, "electrons", 0) for own in np.ravel(electrons).tolist()]
    if len(counts) == 1 and np.array_equal(*couplings.h):
        # Every multiplet has a member with the least S^z.
        counts = [(counts[0] + 1) // 2, counts[0] // 2]
    sites = couplings.h.shape[-1]
    if len(counts) != 2 or max(counts) > sites:
        raise InputError(f"give the electrons of each spin, up to {sites}, as [3, 3]", "electrons")
    return counts[0], counts[1]


def _checked_taus(taus: ArrayLike | None, beta: float) -> Float[np.ndarray, "taus"]:
    if taus is None:
        last = beta if beta < math.inf else _LAST_TAU_OF_A_GROUND_STATE
        return np.linspace(0, last, DEFAULT_TAUS)
    if is_traced(taus):
        raise InputError("the taus cannot be traced; give a list or a NumPy array", "taus")
    values = np.atleast_1d(checks.real_numbers(taus, "taus", 1)).astype(float)
    if values.ndim != 1 or not values.size or values.min() < 0 or values.max() > beta * (1 + 1e-6):
        raise InputError(f"list times from 0 to beta, which is {beta:g}", "taus")
    limits.require(len(values), limits.TAUS, "the number of taus", "taus")
    return np.minimum(values, beta)
