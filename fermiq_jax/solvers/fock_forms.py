"""Any state as a vector or a matrix on Fock space, which an interacting Hamiltonian can move."""

import jax
import numpy as np
from jaxtyping import Complex, Float

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import concrete, on_host, on_host_if_known, to_device, unchecked
from fermiq_jax.dynamics.unitary import turn_majoranas
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.matrices.normal_form import normal_form
from fermiq_jax.kernels.vectors.occupations import filled
from fermiq_jax.spaces.coordinates import correlation_parts, pair_order
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.fock_matrix import dense_matrix
from fermiq_jax.states.slater.ci_vector import SectorState, require_ci_size
from fermiq_jax.states.state import State

_PURE = 1e-9


def as_vector_or_matrix(state: State) -> State:
    """A pure Gaussian state becomes a vector, and any other state a density matrix."""
    x = concrete(state.covariance)
    if x is None:
        raise InputError("this state evolves in NumPy, not under jit or grad; evolve it first")
    rounding = max(_PURE, 10 * len(x) * np.finfo(x.dtype).eps)
    # Only a pure Gaussian state has an orthogonal covariance.
    if abs(x @ x.T - np.eye(len(x))).max() <= rounding:
        return _vector(x.astype(float), rounding)
    _require_modes(state.modes, limits.DENSITY_MODES, "a mixed state")
    with on_host():
        rho = np.asarray(dense_matrix(jax.tree.map(on_host_if_known, state)))
    return DensityMatrix.in_sector(rho, None, state.modes)


def _vector(x: Float[np.ndarray, "n n"], rounding: float) -> State:
    modes = len(x) // 2
    a, b, c, d = correlation_parts(x)
    if max(abs(c).max(), abs(d).max()) <= rounding:
        state = _determinant(np.eye(modes) / 2 + a - 1j * b, rounding)
        return state.in_fock_space() if modes <= limits.VECTOR_MODES else state
    _require_modes(modes, limits.VECTOR_MODES, "a paired state")
    with on_host():
        frame = np.array(normal_form(x)[0])[:, np.argsort(pair_order(modes))]
    # A frame of determinant −1 is a rotation of the state whose first mode is filled.
    odd = np.linalg.det(frame) < 0
    frame[:, 0] *= -1 if odd else 1
    start = np.eye(1, 2**modes, odd * 2 ** (modes - 1))[0]
    return unchecked(StateVector, amplitudes=to_device(turn_majoranas(start, frame)))


def _determinant(projector: Complex[np.ndarray, "m m"], rounding: float) -> SectorState:
    """Its coefficients are the minors of its filled orbitals."""
    modes = len(projector)
    species = 2 if modes % 2 == 0 and abs(projector[::2, 1::2]).max() <= rounding else 1
    blocks = [projector[spin::species, spin::species] for spin in range(species)]
    space = SlaterSpace(modes // species, [round(block.trace().real) for block in blocks])
    require_ci_size(space)
    ci = np.ones(1)
    for block, count in zip(blocks, space.counts, strict=True):
        orbitals = np.linalg.eigh(-block)[1][:, :count]
        strings = filled(space.orbitals, count)
        ci = np.kron(
            ci, np.linalg.det(orbitals[np.nonzero(strings)[1].reshape(len(strings), count)])
        )
    return SectorState.of(ci, space)


def _require_modes(modes: int, limit: int, what: str) -> None:
    if modes > limit:
        problem = f"under an interacting Hamiltonian {what} may have {limit} modes, not {modes}"
        raise InputError(f"{problem}; use fewer, or a quadratic Hamiltonian", "hamiltonian")
