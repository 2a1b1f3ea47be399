"""States of PySCF, ffsim and Qiskit."""

from typing import NamedTuple, cast

import numpy as np

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arguments import as_numpy, whole_number
from fermiq_jax.common.arrays import Numbers, einsum
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs import checks
from fermiq_jax.interop.hamiltonians import from_ffsim_hamiltonian, unrestricted
from fermiq_jax.operators.hamiltonians import Hamiltonian, InteractingHamiltonian
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.orders import qubit_array
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.slater.ci_vector import CIVector
from fermiq_jax.states.state import State


class ActiveSpace(NamedTuple):
    """What a CASCI or CASSCF run found. With several roots, `state` is a list of them."""

    hamiltonian: InteractingHamiltonian
    state: State | list[State]


def from_pyscf(
    ci: Unchecked, norb: int | None = None, nelec: int | tuple[int, int] | None = None
) -> State | list[State] | ActiveSpace:
    """ψ = Σ ci[A, B] a†_A↑ a†_B↓ |0⟩ on M = 2·norb modes.

    Args:
        ci: A CI vector of shape (strings ↑, strings ↓), a list of them, or a CASCI or CASSCF object
            after its run.
        norb, nelec: As PySCF takes them. Leave them out for a CASCI or CASSCF object.

    Returns:
        A `StateVector` up to 20 modes, and a `CIVector` beyond; a list for a list; and for a CASCI
        or CASSCF object, (hamiltonian, state) of its active space.

    Raises:
        InputError: If the shape does not fit the electrons, or the calculation has not been run.

    >>> fq.interop.from_pyscf([[1, 0], [0, 0]], 2, (1, 1)).occupations.tolist()
    [1.0, 1.0, 0.0, 0.0]
    """
    if hasattr(ci, "ncas") and hasattr(ci, "get_h1eff"):
        if norb is not None or nelec is not None:
            raise InputError("a CASCI or CASSCF object knows its norb and nelec; leave them out")
        return _active_space(ci)
    if norb is None or nelec is None:
        raise InputError("pass a CI vector with its norb and nelec, or a CASCI or CASSCF object")
    norb = whole_number(norb, "norb")
    counts = [whole_number(count, "nelec", 0) for count in np.atleast_1d(nelec).tolist()]
    counts = counts if len(counts) > 1 else [(counts[0] + 1) // 2, counts[0] // 2]
    if len(counts) != 2 or max(counts) > norb:
        raise InputError(f"nelec must be (up, down), each at most {norb}", "nelec")
    if isinstance(ci, list | tuple) and ci and all(getattr(root, "ndim", 0) == 2 for root in ci):
        return [_smallest(CIVector(root, norb, counts)) for root in ci]
    return _smallest(CIVector(ci, norb, counts))


def _active_space(solver: Unchecked) -> ActiveSpace:
    if solver.ci is None:
        raise InputError("this calculation has not been run; call its kernel() first")
    h, core = solver.get_h1eff()
    eri = solver.get_h2eff()
    if np.ndim(h) == 2:
        h = [h] * 2
        eri = [eri] * 3
    # A solver with a spin of its own overrules nelecas.
    count = sum(solver.nelecas)
    spin = getattr(solver.fcisolver, "spin", None)
    electrons = solver.nelecas if spin is None else ((count + spin) // 2, (count - spin) // 2)
    state = cast("State | list[State]", from_pyscf(solver.ci, solver.ncas, electrons))
    return ActiveSpace(unrestricted(h, eri, core), state)


def _smallest(state: CIVector) -> State:
    return state.in_fock_space() if state.modes <= limits.VECTOR_MODES else state


def to_pyscf_rdms(normal: Unchecked, rdm2: Unchecked) -> tuple[Numbers, Numbers]:
    """dm1[p, q] = Σ ⟨q† p⟩ and dm2[p, q, r, s] = Σ ⟨p† r† s q⟩, summed over the spins.

    Args:
        normal: ⟨a_i† a_j⟩, (M, M), or an `Estimate` of it.
        rdm2: The 2-RDM, (M, M, M, M), or an `Estimate` of it.

    Returns:
        (L, L) and (L, L, L, L), as `make_rdm12` gives them. For real orbitals and a real state,
        imaginary parts are only noise, so give PySCF the `.real`.

    Raises:
        InputError: If the shapes differ, or M is odd.

    >>> full = fq.GaussianState.from_occupations([1, 1])
    >>> [a.ravel().tolist() for a in fq.interop.to_pyscf_rdms(full.normal, fq.exact.rdm(full))]
    [[2.0], [2.0]]
    """
    given = {"normal": normal, "rdm2": rdm2}.items()
    one, two = (checks.numbers(a.mean if _is_estimate(a) else a, name) for name, a in given)
    if one.ndim != 2 or one.shape[0] != one.shape[1] or len(one) % 2 or two.shape != one.shape * 2:
        shapes = f"not {one.shape} and {two.shape}"
        raise InputError(f"normal must be (2L, 2L) and rdm2 (2L, 2L, 2L, 2L), {shapes}")
    size = len(one) // 2
    dm1 = einsum("qapa->pq", one.reshape((size, 2) * 2))
    dm2 = einsum("parbsbqa->pqrs", two.reshape((size, 2) * 4))
    real = all(isinstance(a, np.ndarray) and abs(a.imag).max() < 1e-12 for a in (dm1, dm2))
    return (dm1.real.copy(), dm2.real.copy()) if real else (dm1, dm2)


def _is_estimate(value: Unchecked) -> bool:
    return isinstance(value, Estimate) or (isinstance(value, dict) and "mean" in value)


def from_ffsim(
    vector: Unchecked, norb: int | None = None, nelec: int | tuple[int, int] | None = None
) -> State | Hamiltonian:
    """A state or a Hamiltonian of ffsim, with its spins interleaved.

    Args:
        vector: A flat vector or a StateVector; or any Hamiltonian, FermionOperator or
            MolecularData.
        norb, nelec: For a flat vector. (↑, ↓) gives 2·norb modes, and one count norb modes.

    Returns:
        The state, or the Hamiltonian.

    Raises:
        InputError: If the length does not fit the electrons.

    >>> fq.interop.from_ffsim([0, 1], 2, 1).occupations.tolist()
    [0.0, 1.0]
    """
    if foreign.is_a(vector, "ffsim.StateVector"):
        if norb not in (None, vector.norb) or not (
            nelec is None or np.array_equal(nelec, vector.nelec)
        ):
            raise InputError(
                f"this state has norb {vector.norb} and nelec {vector.nelec}; leave them out"
            )
        vector, norb, nelec = vector.vec, vector.norb, vector.nelec
    elif foreign.kinds(vector)[0].startswith("ffsim."):
        hamiltonian = from_ffsim_hamiltonian(vector)
        if norb is not None or nelec is not None:
            warn("norb and nelec describe a state, and have no effect on a Hamiltonian")
        return hamiltonian
    vector = as_numpy(vector, "vector")
    if norb is None or nelec is None:
        raise InputError("a bare ffsim vector needs norb and nelec; pass both")
    if not isinstance(nelec, int | np.integer):
        return cast(State, from_pyscf(vector, norb, nelec))
    return _smallest(CIVector(vector, norb, nelec))


def from_qiskit(state: Unchecked, spin_order: str = "interleaved") -> StateVector | DensityMatrix:
    """A state of Qiskit, with qubit j as mode j under Jordan-Wigner.

    Args:
        state: A Statevector, (2^M,), or a DensityMatrix, (2^M, 2^M).
        spin_order: "blocked" where all the up modes come first, as in Qiskit Nature and ffsim.

    Returns:
        A `StateVector` or a `DensityMatrix`.

    Raises:
        InputError: If it is no state of qubits, or too large.

    >>> fq.interop.from_qiskit([0, 1, 0, 0]).occupations.tolist()
    [1.0, 0.0]
    """
    array = as_numpy(qubit_array(state, "qiskit"), "state")
    kind = StateVector if array.ndim == 1 or 1 in array.shape else DensityMatrix
    return kind(array, "qiskit", spin_order)
