"""A state at a later time."""

import functools
from typing import Any

import numpy as np

from fermiq_jax import limits
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.mapped import mapped
from fermiq_jax.kernels.arrays import (
    ArrayLike,
    changed,
    concrete,
    is_traced,
    on_host_if_known,
    to_device,
)
from fermiq_jax.operators.hamiltonians import Hamiltonian
from fermiq_jax.solvers.levels import LARGEST_DENSE
from fermiq_jax.solvers.motion import Motion
from fermiq_jax.solvers.sectors import conserves_spin, couplings_of, on_ci_vectors
from fermiq_jax.solvers.unitary import propagate, turn_majoranas, turn_orbitals
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.admission import admit
from fermiq_jax.states.density import DensityMatrix
from fermiq_jax.states.gaussian import GaussianState
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.p_function import PFunction
from fermiq_jax.states.rotated import Rotated
from fermiq_jax.states.sector import SectorState, fock_places
from fermiq_jax.states.state import State, modes_of
from fermiq_jax.states.vector import StateVector


def evolve(
    state: Any,
    hamiltonian: Hamiltonian,
    time: ArrayLike,
    loss: ArrayLike = 0.0,
    gain: ArrayLike = 0.0,
) -> Any:
    """ρ(t) under H, with jump operators √loss_j a_j and √gain_j a_j†. Rates are scalars or (M,).

    Gaussian states and their mixtures take any quadratic H and any rates, are differentiable in
    all of them, and give the steady state at `time=inf`. Every state, and records, take a quadratic
    H with no jumps. State vectors and CI vectors take an interacting H too.

    >>> full, level = fq.GaussianState.from_occupations([1]), fq.QuadraticHamiltonian([[1]])
    >>> round(float(fq.evolve(full, level, np.log(2), loss=1).occupations[0]), 6)
    0.5
    """
    modes = state.space.modes if isinstance(state, Stored) else modes_of(state)
    return evolved(state, Motion(modes, hamiltonian, time, loss, gain))


@functools.singledispatch
def evolved(state: Any, motion: Motion) -> Any:
    """A kind of state may register a better way than to move its Q."""
    _require(motion, f"a {type(state).__name__}", closed=True, quadratic=True)
    rotation = to_device(motion.propagator.rotation)
    return Rotated(state, rotation)


def _require(motion: Motion, what: str, closed: bool = False, quadratic: bool = False) -> None:
    if closed and motion.jumps:
        key = "loss" if is_traced(motion.loss) or motion.loss.any() else "gain"
        fix = "leave them out, or start from a Gaussian state or a mixture of those"
        raise InputError(f"{what} cannot evolve with loss or gain; {fix}", key)
    if quadratic and motion.interacts:
        fix = "use a quadratic one, or start from a state vector or a CI vector, with no loss"
        raise InputError(
            f"{what} cannot evolve under an interacting Hamiltonian; {fix}", "hamiltonian"
        )


def _known(values: Any, motion: Motion) -> np.ndarray:
    if (known := concrete(values)) is None or is_traced((motion.hamiltonian, motion.time)):
        raise InputError("this state evolves in NumPy, not under jit or grad; evolve it first")
    return known


@evolved.register
def _(state: GaussianState, motion: Motion) -> State:
    _require(motion, "a Gaussian state", quadratic=True)
    return GaussianState.unchecked(to_device(motion.propagator(on_host_if_known(state.covariance))))


@evolved.register
def _(state: PFunction, motion: Motion) -> State:
    _require(motion, "a P-function", quadratic=True)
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
    _require(motion, "a density matrix", closed=True, quadratic=True)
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
    hot = state.is_thermal
    _require(motion, "a thermal state" if hot else "a CI vector", closed=True, quadratic=hot)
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
    operator = on_ci_vectors(
        *couplings_of(motion.hamiltonian), space, space.states <= LARGEST_DENSE
    )
    return propagate(operator, vectors, motion.time)
