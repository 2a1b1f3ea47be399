"""Ground and thermal states of interacting Hamiltonians, by exact diagonalisation on the host."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from fermiq_jax import foreign, limits
from fermiq_jax.arguments import whole_number
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.arrays import concrete
from fermiq_jax.operators.hamiltonians import InteractingHamiltonian
from fermiq_jax.solvers.sectors import SectorHamiltonian, sector_basis
from fermiq_jax.states.density import DensityMatrix
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.state import State
from fermiq_jax.states.thermal import DEGENERACY
from fermiq_jax.states.vector import StateVector

Electrons = int | Sequence[int] | None

_LARGEST_DENSE = 1000
_MOST_SPARSE_LEVELS = 32


class _Levels(NamedTuple):
    basis: np.ndarray
    energies: np.ndarray
    vectors: np.ndarray
    norm: float


def solve(
    hamiltonian: InteractingHamiltonian, electrons: Electrons = None, beta: float = math.inf
) -> State:
    """ρ ∝ exp(−βH) in a particle sector of at most 20 modes; by default the ground state.

    `electrons` is (up, down), a total, or None for all sectors. Ground levels within 1e-10 ‖H‖
    are mixed equally, with a warning. This runs in SciPy, outside `jit` and `grad`.

    >>> dimer = fq.models.hubbard(2, interaction=4.0)
    >>> round(float(fq.exact.energy(fq.solve(dimer, electrons=(1, 1)), dimer)), 4)
    -0.8284
    """
    bases = _sector_bases(hamiltonian, electrons, beta)
    h, v = (_double(a) for a in (hamiltonian.quadratic.h, hamiltonian.two_body))
    cold, modes = math.isinf(beta), hamiltonian.modes
    sectors = [_levels(SectorHamiltonian(h, v, basis), basis, cold) for basis in bases]
    lowest = min(sector.energies.min() for sector in sectors)
    if not cold:
        return _mixed(sectors, [np.exp(-beta * (s.energies - lowest)) for s in sectors], modes)
    # Rounding the couplings moves a level by no more than the terms that it is made of.
    terms = abs(lowest) + 2 * np.abs(np.linalg.eigvalsh(h)).sum()
    norm = max(sector.norm for sector in sectors)
    tolerance = max(DEGENERACY * norm, _resolution(hamiltonian) * min(terms, norm))
    ground = [sector.energies <= lowest + tolerance for sector in sectors]
    count = sum(int(chosen.sum()) for chosen in ground)
    if count > 1:
        warn(f"the ground level is {count}-fold degenerate; using the equal mixture")
    if count > _MOST_SPARSE_LEVELS:
        return _mixed(sectors, ground, modes)
    states = []
    for sector, chosen in zip(sectors, ground, strict=True):
        for vector in sector.vectors.T[chosen]:
            psi = np.zeros(2**modes, vector.dtype)
            psi[sector.basis] = vector
            states.append(StateVector(psi))
    return states[0] if count == 1 else Mixture(np.full(count, 1 / count), states)


def outline_of(hamiltonian: InteractingHamiltonian, electrons: Electrons, beta: float) -> State:
    """A state of the kind and size that `solve` will give, after all of its checks."""
    _sector_bases(hamiltonian, electrons, beta)
    return _outline(hamiltonian.modes, math.isinf(beta))


@functools.lru_cache(maxsize=2)
def _outline(modes: int, cold: bool) -> State:
    if cold:
        return StateVector(np.eye(1, 2**modes)[0])
    return DensityMatrix.in_sector(np.ones((1, 1)), np.zeros(1), modes)


def _sector_bases(
    hamiltonian: InteractingHamiltonian, electrons: Electrons, beta: float
) -> list[np.ndarray]:
    """The sectors to diagonalise. Everything that can be refused beforehand is refused here."""
    if not isinstance(hamiltonian, InteractingHamiltonian):
        expected = "an InteractingHamiltonian (for a quadratic one, use GaussianState.thermal)"
        raise foreign.refusal(hamiltonian, expected, "hamiltonian")
    if not beta >= 0:
        raise InputError("beta must be at least 0, or inf for the ground state", "beta")
    modes = hamiltonian.modes
    limits.require(modes, limits.VECTOR_MODES, "the number of modes to diagonalise")
    spins = list(itertools.product(range(modes - modes // 2 + 1), range(modes // 2 + 1)))
    split = _conserves_spin(hamiltonian)
    sectors: Sequence[int | tuple[int, int]]
    if electrons is None:
        sectors = spins if split else range(modes + 1)
    else:
        counts = [whole_number(n, "electrons", 0) for n in np.atleast_1d(electrons).tolist()]
        if len(counts) == 1 and counts[0] <= modes:
            sectors = [pair for pair in spins if sum(pair) == counts[0]] if split else counts
        elif tuple(counts) not in spins:
            message = f"{modes} modes hold at most {modes // 2} electrons of each spin"
            raise InputError(f"{message}; give electrons as [up, down]", "electrons")
        elif split:
            sectors = [(counts[0], counts[1])]
        else:
            warn("H mixes the spins, so only the total number of electrons is fixed")
            sectors = [sum(counts)]
    bases = [sector_basis(modes, sector) for sector in sectors]
    if not math.isinf(beta):
        _require_small(sum(map(len, bases)))
    return bases


def _require_small(states: int) -> None:
    limits.require(states, limits.THERMAL_SECTOR, "the number of states to mix", "beta")


def _double(values: object) -> np.ndarray:
    array = concrete(values)
    if array is None:
        raise InputError("fq.solve cannot run under jit or grad; solve first, then pass the state")
    return array.astype(complex) if array.imag.any() else array.real.astype(float)


def _resolution(hamiltonian: InteractingHamiltonian) -> float:
    given = (concrete(a) for a in (hamiltonian.quadratic.h, hamiltonian.two_body))
    return max(float(np.finfo(a.dtype).eps) for a in given if a is not None)


def _conserves_spin(hamiltonian: InteractingHamiltonian) -> bool:
    spin = np.arange(hamiltonian.modes) % 2
    pair = np.add.outer(spin, spin)
    h, v = _double(hamiltonian.quadratic.h), _double(hamiltonian.two_body)
    return not (h[np.not_equal.outer(spin, spin)].any() or v[np.not_equal.outer(pair, pair)].any())


def _levels(operator: SectorHamiltonian, basis: np.ndarray, cold: bool) -> _Levels:
    if not cold or len(basis) <= _LARGEST_DENSE:
        energies, vectors = np.linalg.eigh(operator.dense())
        return _Levels(basis, energies, vectors, np.abs(energies).max())
    if (levels := _lanczos(operator, basis)) is not None:
        return levels
    if len(basis) > limits.THERMAL_SECTOR:
        raise InputError(
            f"the ground level is more than {_MOST_SPARSE_LEVELS}-fold degenerate, too many to "
            "mix in a sector this large; lift the degeneracy or use a smaller system"
        )
    return _levels(operator, basis, cold=False)


def _lanczos(operator: SectorHamiltonian, basis: np.ndarray) -> _Levels | None:
    """The lowest level. Lanczos can miss degenerate partners, so each one found is shifted away."""
    rng, size = np.random.default_rng(0), len(basis)
    probe = rng.normal(size=size)
    if not (operator @ probe).any():
        return None
    norm = abs(eigsh(operator, 1, which="LM", v0=probe, tol=1e-2, return_eigenvectors=False)[0])
    energies, found = [], np.zeros((size, 0), operator.dtype)

    def deflated(vector: np.ndarray) -> np.ndarray:
        # The offset keeps the relative tolerance meaningful for a level at zero.
        return (
            operator @ vector - 2 * norm * vector + 3 * norm * (found @ (found.conj().T @ vector))
        )

    for _ in range(_MOST_SPARSE_LEVELS + 1):
        shifted = LinearOperator(operator.shape, deflated, dtype=operator.dtype)
        level, vector = eigsh(shifted, 1, which="SA", v0=rng.normal(size=size), tol=1e-13)
        energies.append(level[0] + 2 * norm)
        found = np.hstack([found, vector])
        if energies[-1] > min(energies) + 1e-6 * norm:
            return _Levels(basis, np.array(energies), found, norm)
    return None


def _mixed(sectors: list[_Levels], weights: list[np.ndarray], modes: int) -> DensityMatrix:
    kept = [(sector, w) for sector, w in zip(sectors, weights, strict=True) if w.any()]
    basis = np.sort(np.concatenate([sector.basis for sector, _ in kept]))
    _require_small(len(basis))
    rho = np.zeros((len(basis),) * 2, sectors[0].vectors.dtype)
    for sector, w in kept:
        place = np.searchsorted(basis, sector.basis)
        rho[np.ix_(place, place)] = (sector.vectors * w) @ sector.vectors.conj().T
    return DensityMatrix.in_sector(rho / np.trace(rho), basis, modes)
