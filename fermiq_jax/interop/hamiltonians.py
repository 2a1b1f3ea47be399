"""Objects of OpenFermion, PySCF, ffsim and Qiskit. None of those libraries is imported."""

import math
import sys
from typing import Any

import numpy as np

from fermiq_jax import checks, foreign, limits
from fermiq_jax.arguments import as_numpy, whole_number
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.arrays import ArrayLike, namespace
from fermiq_jax.operators.hamiltonians import (
    Hamiltonian,
    InteractingHamiltonian,
    QuadraticHamiltonian,
)
from fermiq_jax.solvers.sectors import sector_basis
from fermiq_jax.states.density import DensityMatrix
from fermiq_jax.states.orders import qubit_array
from fermiq_jax.states.vector import StateVector

__all__ = [
    "from_ffsim",
    "from_integrals",
    "from_openfermion",
    "from_pyscf",
    "from_qiskit",
    "from_spin_integrals",
]


def from_openfermion(operator: Any, modes: int | None = None) -> Hamiltonian:
    """The same H, from OpenFermion's QuadraticHamiltonian, InteractionOperator,
    DiagonalCoulombHamiltonian, FermionOperator or MajoranaOperator.

    The last two must be quadratic, or two-body with a fixed number of particles. Their `modes` is
    by default one more than the highest mode that they name.

    >>> import openfermion
    >>> fq.interop.from_openfermion(openfermion.QuadraticHamiltonian(np.eye(2))).modes
    2
    """
    if foreign.is_a(operator, "openfermion.QuadraticHamiltonian"):
        h, delta = operator.combined_hermitian_part, operator.antisymmetric_part
        return QuadraticHamiltonian(h, delta, constant=operator.constant)
    if foreign.is_a(operator, "openfermion.InteractionOperator"):
        h, two_body = operator.one_body_tensor, operator.two_body_tensor
        return InteractingHamiltonian(h, two_body, operator.constant)
    if foreign.is_a(operator, "openfermion.DiagonalCoulombHamiltonian"):
        size = len(operator.one_body)
        limits.require(size, limits.TWO_BODY_MODES, "the number of interacting modes")
        two_body = np.einsum("pq,ps,qr->pqrs", operator.two_body, np.eye(size), np.eye(size))
        h = operator.one_body + np.diag(operator.two_body.diagonal())
        return InteractingHamiltonian(h, two_body, operator.constant)
    if foreign.is_a(operator, "openfermion.FermionOperator", "openfermion.MajoranaOperator"):
        return _from_terms(operator, modes)
    if foreign.kinds(operator)[0] == "openfermion.PolynomialTensor":
        raise InputError("a bare PolynomialTensor needs openfermion.get_fermion_operator first")
    raise foreign.refusal(operator, "a fermionic Hamiltonian of OpenFermion", "operator")


def _from_terms(operator: Any, modes: int | None) -> Hamiltonian:
    # Whoever holds one of its operators has loaded it.
    openfermion = sys.modules["openfermion"]
    if foreign.is_a(operator, "openfermion.MajoranaOperator"):
        operator = openfermion.get_fermion_operator(operator)
    named = max(openfermion.count_qubits(operator), 1)
    modes = named if modes is None else whole_number(modes, "modes", named)
    ordered = openfermion.normal_ordered(operator)
    quadratic = ordered.many_body_order() <= 2
    limits.require(modes, limits.MODES if quadratic else limits.TWO_BODY_MODES, "the mode count")
    tensors: dict[tuple[int, ...], np.ndarray] = {
        actions: np.zeros((modes,) * len(actions), complex)
        for actions in ((), (1, 0), *(((1, 1), (0, 0)) if quadratic else ((1, 1, 0, 0),)))
    }
    for product, c in ordered.terms.items():
        indices, actions = (tuple(factor[i] for factor in product) for i in (0, 1))
        if actions not in tensors:
            raise InputError(
                f"the term {product} fits neither a quadratic Hamiltonian nor a two-body one that "
                "conserves particles; pass the operator to fq.estimate.correlation instead"
            )
        tensors[actions][indices] += c
    if not quadratic:
        return InteractingHamiltonian(tensors[1, 0], tensors[1, 1, 0, 0], tensors[()])
    if not np.allclose(tensors[0, 0], -tensors[1, 1].conj()):
        raise InputError("the pairing terms are not Hermitian; add their conjugates")
    return QuadraticHamiltonian(tensors[1, 0], tensors[1, 1] - tensors[1, 1].T, 0, tensors[()])


def from_spin_integrals(h: ArrayLike, eri: ArrayLike, core: float = 0.0) -> InteractingHamiltonian:
    """H = core + Σ h_ij a_i† a_j + ½ Σ (ij|kl) a_i† a_k† a_l a_j: (M, M) and (M, M, M, M).

    >>> fq.interop.from_spin_integrals(np.eye(2), np.zeros((2, 2, 2, 2))).modes
    2
    """
    h, eri = _integrals(h, eri)
    return InteractingHamiltonian(h, eri.transpose(0, 2, 3, 1) / 2, core)


def from_integrals(h: ArrayLike, eri: ArrayLike, core: float = 0.0) -> InteractingHamiltonian:
    """As `from_spin_integrals`, for L spatial orbitals, (L, L) and (L, L, L, L). M = 2L.

    >>> fq.interop.from_integrals([[-1.0]], [[[[0.5]]]]).modes
    2
    """
    return with_spin(*_integrals(h, eri), core)


def with_spin(h: Any, eri: Any, core: float) -> InteractingHamiltonian:
    limits.require(2 * len(h), limits.TWO_BODY_MODES, "the number of spin orbitals", "h")
    xp, spins = namespace(h, eri), np.multiply.outer(np.eye(2), np.eye(2)).astype(np.int8)
    two_body = xp.kron(eri, spins).transpose(0, 2, 3, 1) / 2
    return InteractingHamiltonian(xp.kron(h, np.eye(2, dtype=np.int8)), two_body, core)


def _integrals(h: ArrayLike, eri: ArrayLike) -> tuple[checks.Values, checks.Values]:
    h, eri = checks.square(h, "h"), checks.numbers(eri, "eri")
    if eri.ndim != 4:
        raise InputError("eri must have four axes; unpack it with pyscf.ao2mo.restore(1, …)", "eri")
    if h.ndim != 2 or eri.shape != h.shape * 2:
        raise InputError(f"h has shape {h.shape}, so eri cannot have {eri.shape}", "eri")
    if isinstance(eri, np.ndarray):
        small = checks.SIX_DIGITS * np.abs(eri).max()
        # Real orbitals have (ij|kl) = (ji|kl), which each order shows on another pair of axes.
        ours, *others = (np.abs(eri - eri.swapaxes(0, a)).max() <= small for a in (1, 2, 3))
        orders = {"physicists' ⟨ij|kl⟩": "0, 2, 1, 3", "OpenFermion's order": "0, 3, 1, 2"}
        if not ours and any(others):
            name, axes = list(orders.items())[others.index(True)]
            warn(
                f"eri is read as chemists' (ij|kl), but has the symmetry of real orbitals only "
                f"in {name}; if it is that, pass eri.transpose({axes})"
            )
    return h, eri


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
