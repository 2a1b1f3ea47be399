"""Hamiltonians of OpenFermion, and from arrays of integrals."""

import sys
from typing import Any

import numpy as np

from fermiq_jax import checks, foreign, limits
from fermiq_jax.arguments import whole_number
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.arrays import ArrayLike, namespace
from fermiq_jax.operators.hamiltonians import (
    Hamiltonian,
    InteractingHamiltonian,
    QuadraticHamiltonian,
)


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
