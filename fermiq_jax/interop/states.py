"""States of PySCF, ffsim and Qiskit.

PySCF and ffsim hold ψ = Σ ci[A, B] a†_A↑ a†_B↓ |0⟩, with all the up operators first. fermiq
interleaves the spins, which costs each determinant a sign (spaces/ci_layout.py). Qiskit counts its
qubits from the least significant bit, and fermiq its modes from the most significant.
"""

from typing import NamedTuple, cast

import numpy as np

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arguments import as_numpy, whole_number
from fermiq_jax.common.arrays import Numbers, concrete, einsum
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

# In hartree, between a run's energy and that of its state under its integrals.
_AGREEMENT = 1e-5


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
        or CASSCF object, (hamiltonian, state) of its active space. Their energy is the run's
        `e_tot`, or a warning says that it is not. A solvent is frozen in its last polarisation.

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
    several = isinstance(solver.ci, list | tuple)
    roots = list(solver.ci) if several else [solver.ci]
    sectors = _sectors_of_roots(solver, len(roots))
    pairs = list(zip(roots, sectors, strict=True))
    states = [cast(State, from_pyscf(root, solver.ncas, sector)) for root, sector in pairs]
    core += _energy_left_out(solver, [core + _energy(h, eri, *pair) for pair in pairs])
    return ActiveSpace(unrestricted(h, eri, core), states if several else states[0])


def _sectors_of_roots(solver: Unchecked, roots: int) -> list[tuple[int, int]]:
    """A solver with a spin of its own overrules nelecas. An average may mix several solvers."""
    mixed = getattr(solver.fcisolver, "fcisolvers", None)
    sectors = []
    for own in mixed or [solver.fcisolver]:
        count = sum(solver.nelecas) - (getattr(own, "charge", None) or 0)
        spin = getattr(own, "spin", None)
        sector = solver.nelecas if spin is None else ((count + spin) // 2, (count - spin) // 2)
        sectors += [sector] * (own.nroots if mixed else roots)
    return sectors


def _energy(h: Unchecked, eri: Unchecked, root: np.ndarray, electrons: tuple[int, int]) -> float:
    """⟨H⟩ of one root, without the core."""
    from pyscf.fci import direct_uhf

    parts = (root.real, root.imag) if np.iscomplexobj(root) else (root,)
    energies = (
        direct_uhf.energy(h, eri, np.ascontiguousarray(part, float), len(h[0]), electrons)
        for part in parts
    )
    return float(sum(energies) / np.vdot(root, root).real)


def _energy_left_out(solver: Unchecked, energies: list[float]) -> float:
    """What the run's own energies hold beyond its integrals: the polarisation of a solvent."""
    reported = np.atleast_1d(getattr(solver, "e_states", solver.e_tot))
    if len(reported) != len(energies) or not reported.any():
        return 0.0
    gaps = reported - energies
    if abs(gaps).max() <= _AGREEMENT:
        return 0.0
    if hasattr(solver, "with_solvent") and np.ptp(gaps) <= _AGREEMENT:
        return float(gaps.mean())
    worst = abs(gaps).argmax()
    warn(
        f"the integrals of this run give its state the energy {energies[worst]:.6f}, but it "
        f"reports {reported[worst]:.6f}; the Hamiltonian lacks a functional, a penalty or a "
        "correction of the run, or its orbitals were changed after it"
    )
    return 0.0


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
        InputError: If the shapes differ, M is odd, or the settings left an entry unmeasured.

    >>> full = fq.GaussianState.from_occupations([1, 1])
    >>> [a.ravel().tolist() for a in fq.interop.to_pyscf_rdms(full.normal, fq.exact.rdm(full))]
    [[2.0], [2.0]]
    """
    one, two = _measured(normal, "normal"), _measured(rdm2, "rdm2")
    if one.ndim != 2 or one.shape[0] != one.shape[1] or len(one) % 2 or two.shape != one.shape * 2:
        shapes = f"not {one.shape} and {two.shape}"
        raise InputError(f"normal must be (2L, 2L) and rdm2 (2L, 2L, 2L, 2L), {shapes}")
    size = len(one) // 2
    dm1 = einsum("qapa->pq", one.reshape((size, 2) * 2))
    dm2 = einsum("parbsbqa->pqrs", two.reshape((size, 2) * 4))
    real = all(isinstance(a, np.ndarray) and abs(a.imag).max() < 1e-12 for a in (dm1, dm2))
    return (dm1.real.copy(), dm2.real.copy()) if real else (dm1, dm2)


def _measured(given: Unchecked, name: str) -> Numbers:
    """An array, or the mean of an estimate."""
    if isinstance(given, Estimate) or (isinstance(given, dict) and "mean" in given):
        given = given["mean"] if isinstance(given, dict) else given.mean
    if (known := concrete(given, name)) is not None and np.isnan(known).any():
        fix = "measure with fq.experiment.rdm_design or a random design, which cover them all"
        if not np.isnan(known.real).any():
            fix = "only imaginary parts are missing, so for a real state pass mean.real"
        raise InputError(
            f"{name} has NaN in {np.isnan(known).sum():,} entries, which chosen settings give for "
            f"what they do not cover, and a plan covers only its own operators; {fix}",
            name,
        )
    return checks.numbers(given, name)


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
