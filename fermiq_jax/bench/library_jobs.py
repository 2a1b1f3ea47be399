"""The jobs of `fermiq bench` that call the library: a gradient, a thermal lattice and a quench.

Each takes a number of draws, sweeps or trajectories, and gives an estimate beside its exact value.
"""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.observables.moments.energy import energy, exact_energy
from fermiq_jax.operators.hamiltonians import QuadraticHamiltonian
from fermiq_jax.operators.models import hubbard, kitaev
from fermiq_jax.simulate import dynamics, thermal
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.covariance.gaussian import GaussianState

LibraryJob = Callable[[int], tuple[Estimate, float]]
_MODES = 8
_SIDE = 8
_INTERACTION = 4.0
_DRAWS_OF_A_GRADIENT = 2**12


def gradient(draws: int) -> tuple[Estimate, float]:
    """The slope in β of the energy of a thermal Kitaev chain."""
    keys = jax.random.split(jax.random.key(0), draws // _DRAWS_OF_A_GRADIENT)
    slopes = np.array([_sampled_slope(1.5, key) for key in keys])
    found = Estimate(slopes.mean(), slopes.std(ddof=1) / len(slopes) ** 0.5)
    return found, float(_exact_slope(1.5))


def _chain() -> QuadraticHamiltonian:
    return cast(QuadraticHamiltonian, kitaev(_MODES, pairing=0.7, mu=0.4))


@jax.jit
@jax.grad
def _sampled_slope(beta: Array, key: PRNGKeyArray) -> Array:
    chain = _chain()
    state = GaussianState.thermal(chain, beta)
    return energy(key, PhaseSpace(_MODES), state, chain, _DRAWS_OF_A_GRADIENT).mean


@jax.jit
@jax.grad
def _exact_slope(beta: Array) -> Array:
    chain = _chain()
    return exact_energy(GaussianState.thermal(chain, beta), chain)


def thermal_lattice(sweeps: int) -> tuple[Estimate, float]:
    """The double occupancy of 64 half-filled sites at β = 1, by determinant Monte Carlo.

    They are joined in pairs, so the answer is a dimer's. The matrices are those of any 64 sites.
    """
    bonds = np.kron(np.eye(_SIDE**2 // 2), [[0, 1], [1, 0]])
    lattice = hubbard(h=-bonds, interaction=_INTERACTION, mu=_INTERACTION / 2)
    found = thermal(jax.random.key(0), lattice, 1.0, ["double_occupancy"], samples=sweeps)
    step = 1e-5
    slope = (_log_partition(_INTERACTION + step) - _log_partition(_INTERACTION - step)) / (2 * step)
    return found["double_occupancy"], -slope / 2


def _log_partition(u: float) -> float:
    """Of a dimer with t = β = 1, from its 16 levels for 0 to 4 particles."""
    root = np.hypot(u / 2, 2)
    levels = [0], [1, -1] * 2, [0, 0, 0, u, u / 2 + root, u / 2 - root], [u + 1, u - 1] * 2, [2 * u]
    terms = (np.exp(count * _INTERACTION / 2 - np.array(own)) for count, own in enumerate(levels))
    return float(np.log(sum(term.sum() for term in terms)))


def quench(trajectories: int) -> tuple[Estimate, float]:
    """The energy of a Néel state on 8 × 8 sites at t = 1, by Wigner points. It must stay 0."""
    lattice = hubbard([_SIDE, _SIDE], interaction=1.0, periodic=True)
    up = np.indices((_SIDE, _SIDE)).sum(axis=0).ravel() % 2
    neel = GaussianState.from_occupations(np.stack([up, 1 - up], axis=1).ravel())
    found = dynamics(jax.random.key(0), neel, lattice, [1.0], samples=trajectories, method="wigner")
    return found["energy"], 0.0


# Each with its number of draws, sweeps or trajectories.
LIBRARY_JOBS: dict[str, tuple[LibraryJob, int]] = {
    "gradient, M = 8": (gradient, 128 * _DRAWS_OF_A_GRADIENT),
    "thermal, 64 sites": (thermal_lattice, 1024),
    "quench, 64 sites": (quench, 512),
}
