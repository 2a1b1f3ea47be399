"""States of PySCF, ffsim and Qiskit."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from fermiq_jax import foreign, limits
from fermiq_jax.arguments import as_numpy, whole_number
from fermiq_jax.errors import InputError
from fermiq_jax.interop.hamiltonians import with_spin
from fermiq_jax.operators.hamiltonians import InteractingHamiltonian
from fermiq_jax.solvers.sectors import sector_basis
from fermiq_jax.states.density import DensityMatrix
from fermiq_jax.states.orders import qubit_array
from fermiq_jax.states.vector import StateVector


def from_pyscf(ci: ArrayLike, norb: int, nelec: int | tuple[int, int]) -> StateVector:
    """ψ = Σ ci[A, B] a†_A↑ a†_B↓ |0⟩ on M = 2·norb modes, for ci of shape (strings ↑, strings ↓).

    >>> fq.interop.from_pyscf([[1, 0], [0, 0]], 2, (1, 1)).occupations.tolist()
    [1.0, 1.0, 0.0, 0.0]
    """
    norb = whole_number(norb, "norb")
    limits.require(2 * norb, limits.VECTOR_MODES, "the number of spin orbitals", "norb")
    counts = [whole_number(count, "nelec", 0) for count in np.atleast_1d(nelec).tolist()]
    counts = counts if len(counts) > 1 else [(counts[0] + 1) // 2, counts[0] // 2]
    if len(counts) != 2 or max(counts) > norb:
        raise InputError(f"nelec must be (up, down), each at most {norb}", "nelec")
    whole = foreign.is_a(ci, "pyscf.FCIvector") and not foreign.is_a(ci, "pyscf.SCIvector")
    ci = as_numpy(np.asarray(ci) if whole else ci, "ci")
    shape = tuple(math.comb(norb, count) for count in counts)
    if ci.shape not in (shape, (math.prod(shape),)):
        raise InputError(f"{tuple(counts)} electrons in {norb} orbitals need shape {shape}", "ci")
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
) -> Any:
    """ffsim's flat vector, or its StateVector. nelec = (↑, ↓) gives M = 2·norb modes as in
    `from_pyscf`, and a single count gives M = norb spinless modes. A MolecularHamiltonian, with
    or without spin, gives the Hamiltonian on the same modes.

    >>> fq.interop.from_ffsim([0, 1], 2, 1).occupations.tolist()
    [0.0, 1.0]
    """
    if foreign.is_a(vector, "ffsim.MolecularHamiltonian", "ffsim.MolecularHamiltonianSpinless"):
        h, eri, core = vector.one_body_tensor, vector.two_body_tensor, vector.constant
        if foreign.is_a(vector, "ffsim.MolecularHamiltonian"):
            return with_spin(h, eri, core)
        return InteractingHamiltonian(h, eri.transpose(0, 2, 3, 1) / 2, core)
    if foreign.is_a(vector, "ffsim.StateVector"):
        vector, norb, nelec = vector.vec, vector.norb, vector.nelec
    vector = as_numpy(vector, "vector")
    if norb is None or nelec is None:
        raise InputError("a bare ffsim vector needs norb and nelec; pass both")
    if not isinstance(nelec, int | np.integer):
        return from_pyscf(vector, norb, nelec)
    limits.require(norb, limits.VECTOR_MODES, "the number of modes", "norb")
    strings = sector_basis(norb, int(nelec))
    if vector.shape != strings.shape:
        raise InputError(f"{nelec} fermions in {norb} modes need shape {strings.shape}", "vector")
    psi = np.zeros(2**norb, np.result_type(vector, float))
    psi[strings] = vector
    return StateVector(psi, order="qiskit")


def from_qiskit(state: Any, spin_order: str = "interleaved") -> StateVector | DensityMatrix:
    """Qiskit's Statevector, (2^M,), or DensityMatrix, (2^M, 2^M), with qubit j as mode j.

    Qiskit Nature and ffsim put all the up modes first: for those, pass `spin_order="blocked"`.

    >>> fq.interop.from_qiskit([0, 1, 0, 0]).occupations.tolist()
    [1.0, 0.0]
    """
    array = as_numpy(qubit_array(state, "qiskit"), "state")
    kind = StateVector if array.ndim == 1 or 1 in array.shape else DensityMatrix
    return kind(array, "qiskit", spin_order)
