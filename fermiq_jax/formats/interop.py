"""Objects of OpenFermion, PySCF, ffsim and Qiskit. None of those libraries is imported."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from fermiq_jax import limits
from fermiq_jax.errors import InputError
from fermiq_jax.states.density import DensityMatrix
from fermiq_jax.states.hamiltonians import Hamiltonian, InteractingHamiltonian, QuadraticHamiltonian
from fermiq_jax.states.sectors import sector_basis
from fermiq_jax.states.vector import StateVector

__all__ = [
    "from_ffsim",
    "from_integrals",
    "from_openfermion",
    "from_pyscf",
    "from_qiskit",
    "from_spin_integrals",
]


def from_openfermion(operator: Any) -> Hamiltonian:
    """The same H, from OpenFermion's QuadraticHamiltonian or InteractionOperator on M modes.

    >>> import openfermion
    >>> fq.interop.from_openfermion(openfermion.QuadraticHamiltonian(np.eye(2))).modes
    2
    """
    if hasattr(operator, "antisymmetric_part"):
        h, delta = operator.combined_hermitian_part, operator.antisymmetric_part
        return QuadraticHamiltonian(h, delta, constant=np.real(operator.constant))
    if hasattr(operator, "two_body_tensor"):
        h, two_body = operator.one_body_tensor, operator.two_body_tensor
        return InteractingHamiltonian(h, two_body, np.real(operator.constant))
    raise InputError(
        f"cannot convert a {type(operator).__name__}; first apply OpenFermion's "
        "get_quadratic_hamiltonian or get_interaction_operator"
    )


def from_spin_integrals(h: ArrayLike, eri: ArrayLike, core: float = 0.0) -> InteractingHamiltonian:
    """H = core + Σ h_ij a_i† a_j + ½ Σ (ij|kl) a_i† a_k† a_l a_j: (M, M) and (M, M, M, M).

    >>> fq.interop.from_spin_integrals(np.eye(2), np.zeros((2, 2, 2, 2))).modes
    2
    """
    if np.ndim(eri) != 4:
        raise InputError("eri must have four axes; unpack it with pyscf.ao2mo.restore(1, …)", "eri")
    return InteractingHamiltonian(h, np.transpose(eri, (0, 2, 3, 1)) / 2, core)


def from_integrals(h: ArrayLike, eri: ArrayLike, core: float = 0.0) -> InteractingHamiltonian:
    """As `from_spin_integrals`, for L spatial orbitals, (L, L) and (L, L, L, L). M = 2L.

    >>> fq.interop.from_integrals([[-1.0]], [[[[0.5]]]]).modes
    2
    """
    h, eri = np.asarray(h), np.asarray(eri)
    limits.require(2 * len(h), limits.TWO_BODY_MODES, "the number of spin orbitals", "h")
    spins = np.multiply.outer(np.eye(2), np.eye(2))
    return from_spin_integrals(
        np.kron(h, np.eye(2)), np.kron(eri, spins) if eri.ndim == 4 else eri, core
    )


def from_pyscf(ci: ArrayLike, norb: int, nelec: int | tuple[int, int]) -> StateVector:
    """ψ = Σ ci[A, B] a†_A↑ a†_B↓ |0⟩ on M = 2·norb modes, for ci of shape (strings ↑, strings ↓).

    >>> fq.interop.from_pyscf([[1, 0], [0, 0]], 2, (1, 1)).occupations.tolist()
    [1.0, 1.0, 0.0, 0.0]
    """
    limits.require(2 * norb, limits.VECTOR_MODES, "the number of spin orbitals", "norb")
    counts = ((nelec + 1) // 2, nelec // 2) if isinstance(nelec, int | np.integer) else nelec
    ci, shape = np.asarray(ci), tuple(math.comb(norb, count) for count in counts)
    if ci.shape not in (shape, (math.prod(shape),)):
        raise InputError(f"{counts} electrons in {norb} orbitals need shape {shape}", "ci")
    orbital = np.arange(norb)
    up, down = (sector_basis(norb, int(count))[:, None] >> orbital & 1 for count in counts)
    # Interleaving the spins moves each ↑ past the ↓ of every lower orbital.
    crossings = up @ (orbital[:, None] > orbital) @ down.T
    place = np.add.outer(up @ (2 * 4 ** orbital[::-1]), down @ 4 ** orbital[::-1])
    psi = np.zeros(4**norb, np.result_type(ci, float))
    psi[place] = ci.reshape(shape) * (-1) ** crossings
    return StateVector(psi)


def from_ffsim(
    vector: Any, norb: int | None = None, nelec: int | tuple[int, int] | None = None
) -> StateVector:
    """ffsim's flat vector, or its StateVector. nelec = (↑, ↓) gives M = 2·norb modes as in
    `from_pyscf`, and a single count gives M = norb spinless modes.

    >>> fq.interop.from_ffsim([0, 1], 2, 1).occupations.tolist()
    [0.0, 1.0]
    """
    if hasattr(vector, "vec"):
        vector, norb, nelec = vector.vec, vector.norb, vector.nelec
    if norb is None or nelec is None:
        raise InputError("a bare ffsim vector needs norb and nelec; pass both")
    if not isinstance(nelec, int | np.integer):
        return from_pyscf(vector, norb, nelec)
    limits.require(norb, limits.VECTOR_MODES, "the number of modes", "norb")
    strings, vector = sector_basis(norb, int(nelec)), np.asarray(vector)
    if vector.shape != strings.shape:
        raise InputError(f"{nelec} fermions in {norb} modes need shape {strings.shape}", "vector")
    psi = np.zeros(2**norb, np.result_type(vector, float))
    psi[strings] = vector
    return StateVector(psi, order="qiskit")


def from_qiskit(state: Any) -> StateVector | DensityMatrix:
    """Qiskit's Statevector, (2^M,), or DensityMatrix, (2^M, 2^M), with qubit j as mode j.

    >>> fq.interop.from_qiskit([0, 1, 0, 0]).occupations.tolist()
    [1.0, 0.0]
    """
    array = np.asarray(state)
    return StateVector(array, "qiskit") if array.ndim == 1 else DensityMatrix(array, "qiskit")
