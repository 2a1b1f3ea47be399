"""A state at a later time."""

import functools
from typing import Any

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import (
    ArrayLike,
    changed,
    concrete,
    is_traced,
    on_host_if_known,
    to_device,
)
from fermiq_jax.dynamics.motion import Motion
from fermiq_jax.dynamics.unitary import prefers_dense, propagate, turn_majoranas, turn_orbitals
from fermiq_jax.engine.mapped import mapped
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError
from fermiq_jax.operators.hamiltonians import Hamiltonian
from fermiq_jax.operators.sectors import (
    SectorHamiltonian,
    conserves_spin,
    couplings_of,
    on_ci_vectors,
    sector_basis,
)
from fermiq_jax.solvers.fock_forms import as_vector_or_matrix
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.admission import admit
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.covariance.p_function import PFunction
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.rotated import Rotated
from fermiq_jax.states.slater.ci_vector import SectorState, fock_places
from fermiq_jax.states.state import State, modes_of


def evolve(
    state: Any,
    hamiltonian: Hamiltonian,
    time: ArrayLike,
    loss: ArrayLike = 0.0,
    gain: ArrayLike = 0.0,
) -> Any:
    """ρ(t) under H, with jump operators √loss_j a_j and √gain_j a_j†. Rates are scalars or (M,).

    Gaussian states and their mixtures take any quadratic H and any rates, are differentiable in
    all of them, and give the steady state at `time=inf`. With no jumps, records take a quadratic
    H, and every state any H, within the limits of size of a vector or a density matrix.

    >>> full, level = fq.GaussianState.from_occupations([1]), fq.QuadraticHamiltonian([[1]])
    >>> round(float(fq.evolve(full, level, np.log(2), loss=1).occupations[0]), 6)
    0.5
    """
    modes = state.space.modes if isinstance(state, Stored) else modes_of(state)
    return evolved(state, Motion(modes, hamiltonian, time, loss, gain))


@functools.singledispatch
def evolved(state: Any, motion: Motion) -> Any:
    """A kind of state may register a better way than to move its Q."""
    _require(motion, f"a {type(state).__name__}", closed=True)
    if motion.interacts:
        return evolved(as_vector_or_matrix(state), motion)
    rotation = to_device(motion.propagator.rotation)
    return Rotated(state, rotation)


def _require(motion: Motion, what: str, closed: bool = False, quadratic: bool = False) -> None:
    if closed and motion.jumps:
        key = "loss" if is_traced(motion.loss) or motion.loss.any() else "gain"
        fix = "leave them out, or start from a Gaussian state or a mixture of those"
        raise InputError(f"{what} cannot evolve with loss or gain; {fix}", key)
    if quadratic and motion.interacts:
        fix = "use a quadratic one"
        raise InputError(
            f"{what} cannot evolve under an interacting Hamiltonian; {fix}", "hamiltonian"
        )


def _known(values: Any, motion: Motion) -> np.ndarray:
    if (known := concrete(values)) is None or is_traced((motion.hamiltonian, motion.time)):
        raise InputError("this state evolves in NumPy, not under jit or grad; evolve it first")
    return known


def _in_fock_space(state: State, motion: Motion) -> State:
    _require(motion, "under an interacting Hamiltonian, a state", closed=True)
    return evolved(as_vector_or_matrix(state), motion)


def _by_sectors(state: DensityMatrix, motion: Motion) -> State:
    """U ρ U†. H conserves particles, so U has one block for each sector that ρ reaches."""
    block = _known(state.block, motion)
    support = np.arange(len(block)) if state.basis is None else np.asarray(state.basis)
    h, two_body = couplings_of(motion.hamiltonian)
    reached = support[block.any(axis=0)]
    counts = np.bitwise_count(reached).astype(int)
    sectors: set[Any] = set(counts.tolist())
    if conserves_spin(h, two_body):
        ups = np.bitwise_count(reached & sum(1 << bit for bit in range(state.modes)[::-2]))
        sectors = set(zip(ups.tolist(), (counts - ups).tolist(), strict=True))
    bases = [sector_basis(state.modes, sector) for sector in sorted(sectors)]
    basis = np.sort(np.concatenate(bases))
    limits.require(len(basis), limits.THERMAL_SECTOR, "the number of states to mix", "hamiltonian")
    if motion.rehearsal:
        return state
    rho = np.zeros((len(basis),) * 2, complex)
    inside = np.isin(support, basis)
    rho[np.ix_(*[np.searchsorted(basis, support[inside])] * 2)] = block[inside][:, inside]
    for own in bases:
        u = propagate(SectorHamiltonian(h, two_body, own), np.eye(len(own)), motion.time).T
        rows = np.searchsorted(basis, own)
        rho[rows] = u @ rho[rows]
        rho[:, rows] = rho[:, rows] @ u.conj().T
    return DensityMatrix.in_sector(rho, basis, state.modes)


@evolved.register
def _(state: GaussianState, motion: Motion) -> State:
    if motion.interacts:
        return _in_fock_space(state, motion)
    return GaussianState.unchecked(to_device(motion.propagator(on_host_if_known(state.covariance))))


@evolved.register
def _(state: PFunction, motion: Motion) -> State:
    if motion.interacts:
        return _in_fock_space(state, motion)
    moved = motion.propagator(on_host_if_known(state.covariances))
    return changed(state, covariances=to_device(moved))


@evolved.register
def _(state: Mixture, motion: Motion) -> State:
    return changed(state, states=tuple(evolved(part, motion) for part in state.states))


@evolved.register
def _(state: Stored, motion: Motion) -> Stored:
    _require(motion, "records", closed=True, quadratic=True)
    if not isinstance(state.space, SlaterSpace):
        return mapped(state, motion.propagator.rotation)
    if (u := motion.orbital_rotation(len(state.space.counts))) is None:
        problem = f"this Hamiltonian leads out of {state.space}, where the records lie"
        raise InputError(f"{problem}; use one that conserves their numbers", "hamiltonian")
    return mapped(state, u)


@evolved.register
def _(state: DensityMatrix, motion: Motion) -> State:
    _require(motion, "a density matrix", closed=True)
    if motion.interacts:
        return _by_sectors(state, motion)
    if state.modes > limits.DENSITY_MODES or is_traced((state, motion.propagator)):
        return evolved.dispatch(object)(state, motion)
    rho = _known(state.block if state.basis is None else state.matrix, motion)
    for _ in range(0 if motion.rehearsal else 2):
        rho = turn_majoranas(rho, motion.propagator.rotation).conj().T
    return DensityMatrix.in_sector(rho, None, state.modes)


@evolved.register
def _(state: StateVector, motion: Motion) -> State:
    _require(motion, "a state vector", closed=True)
    if not motion.interacts and is_traced((state, motion.propagator)):
        return evolved.dispatch(object)(state, motion)
    psi, modes = _known(state.amplitudes, motion) + 0j, state.modes
    if motion.rehearsal:
        return state
    if not motion.interacts:
        return changed(state, amplitudes=to_device(turn_majoranas(psi, motion.propagator.rotation)))
    species = 2 if not modes % 2 and conserves_spin(*couplings_of(motion.hamiltonian)) else 1
    masks = [
        sum(1 << modes - 1 - j for j in range(spin, modes, species)) for spin in range(species)
    ]
    for counts in np.unique(np.bitwise_count(np.flatnonzero(psi)[:, None] & masks), axis=0):
        place, sign = fock_places(space := SlaterSpace.on_modes(modes, counts))
        psi[place] = sign * _by_krylov((sign * psi[place])[None], space, motion)[0]
    return changed(state, amplitudes=to_device(psi))


@evolved.register
def _(state: SectorState, motion: Motion) -> State:
    _require(motion, "a thermal state" if state.is_thermal else "a CI vector", closed=True)
    vectors, space, species = _known(state.vectors, motion), state.space, len(state.space.counts)
    if not motion.interacts and motion.orbital_rotation(1) is None:
        return evolved(state.in_fock_space(), motion)
    if species == 2 and not conserves_spin(*couplings_of(motion.hamiltonian)):
        joint: Any = admit(SlaterSpace(space.modes, sum(space.counts)), state)
        return evolved(joint.given, motion)
    if motion.rehearsal:
        return state
    if motion.interacts:
        return SectorState.of(_by_krylov(vectors.reshape(len(vectors), -1), space, motion), space)
    u: Any = motion.orbital_rotation(species)
    for spin, count in enumerate(space.counts):
        own, axis = u[spin::species, spin::species], spin - species
        vectors = np.moveaxis(turn_orbitals(np.moveaxis(vectors, axis, 0), own, count), 0, axis)
    return SectorState.of(vectors, space)


def _by_krylov(vectors: np.ndarray, space: SlaterSpace, motion: Motion) -> np.ndarray:
    dense = prefers_dense(space.states, len(vectors))
    operator = on_ci_vectors(*couplings_of(motion.hamiltonian), space, dense)
    return propagate(operator, vectors, motion.time)
