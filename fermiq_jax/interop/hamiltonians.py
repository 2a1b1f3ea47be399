"""Hamiltonians of OpenFermion, and from arrays of integrals.

Chemists write the interaction as ½ Σ (ij|kl) a_i† a_k† a_l a_j, so in Σ V_pqrs a_p† a_q† a_r a_s
the tensor is V_iklj = (ij|kl) / 2. A spatial orbital i becomes the modes 2i and 2i + 1.
"""

from collections.abc import Sequence

import numpy as np

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import ArrayLike, Numbers, namespace
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs import checks
from fermiq_jax.operators.hamiltonians import (
    Hamiltonian,
    InteractingHamiltonian,
    QuadraticHamiltonian,
)
from fermiq_jax.operators.models import density_density
from fermiq_jax.operators.parsing import count_modes
from fermiq_jax.operators.written import hamiltonian_of

# The keys of OpenFermion's tensors that each class names: 1 raises, and 0 lowers.
_QUADRATIC = {(), (1, 0), (1, 1), (0, 0)}
_TWO_BODY = {(), (1, 0), (1, 1, 0, 0)}


def from_openfermion(operator: Unchecked, modes: int | None = None) -> Hamiltonian:
    """The same H as one of OpenFermion's operators. No term is too small to be kept.

    Args:
        operator: A QuadraticHamiltonian, InteractionOperator, DiagonalCoulombHamiltonian,
            PolynomialTensor, FermionOperator or MajoranaOperator, or a sum of them.
        modes: For the last two, by default one more than the highest mode that they name.

    Returns:
        A `QuadraticHamiltonian` or an `InteractingHamiltonian`.

    Raises:
        InputError: If it is not Hermitian, or has a term of neither one nor two bodies.

    >>> import openfermion
    >>> hop = openfermion.FermionOperator("0.5 [0^ 1] + 0.5 [1^ 0]")
    >>> fq.interop.from_openfermion(hop).h.real.tolist()
    [[0.0, 0.5], [0.5, 0.0]]
    """
    if foreign.is_a(operator, "openfermion.FermionOperator", "openfermion.MajoranaOperator"):
        return from_terms(operator, modes)
    hamiltonian = _from_tensors(operator)
    if modes not in (None, hamiltonian.modes):
        raise InputError(
            f"this Hamiltonian has {hamiltonian.modes} modes; leave modes out", "modes"
        )
    return hamiltonian


def _from_tensors(operator: Unchecked) -> Hamiltonian:
    # A sum of tensors keeps the class of its left operand, whatever the right one brought.
    kinds = {
        key for key, tensor in getattr(operator, "n_body_tensors", {}).items() if np.any(tensor)
    }
    own = _QUADRATIC if foreign.is_a(operator, "openfermion.QuadraticHamiltonian") else _TWO_BODY
    if kinds - own or foreign.kinds(operator)[0] == "openfermion.PolynomialTensor":
        import openfermion

        terms = openfermion.FermionOperator()
        terms.terms = {term: operator[term] for term in operator}
        return from_terms(terms, operator.n_qubits)
    if foreign.is_a(operator, "openfermion.QuadraticHamiltonian"):
        h = operator.combined_hermitian_part
        delta = operator.antisymmetric_part
        return QuadraticHamiltonian(h, delta, constant=operator.constant)
    if foreign.is_a(operator, "openfermion.InteractionOperator"):
        h = operator.one_body_tensor
        two_body = operator.two_body_tensor
        return InteractingHamiltonian(h, two_body, operator.constant)
    if foreign.is_a(operator, "openfermion.DiagonalCoulombHamiltonian"):
        # OpenFermion sums over both orders of each pair.
        one_body = QuadraticHamiltonian(operator.one_body, constant=operator.constant)
        return one_body + density_density(2 * operator.two_body)

    raise foreign.refusal(operator, "a fermionic Hamiltonian of OpenFermion", "operator")


def from_terms(operator: Unchecked, modes: int | None = None) -> Hamiltonian:
    """A sum of products of ladder or Majorana operators. No term is too small to be kept."""
    named = max(count_modes(operator), 1)
    modes = named if modes is None else whole_number(modes, "modes", named)
    limits.require(modes, limits.LATTICE_MODES, "the mode count")
    return hamiltonian_of(operator, modes)


def from_ffsim_hamiltonian(given: Unchecked) -> Hamiltonian:
    """Any Hamiltonian of ffsim, its FermionOperator, or its MolecularData."""
    if foreign.is_a(given, "ffsim.MolecularData"):
        given = given.hamiltonian
    if foreign.is_a(
        given, "ffsim.DoubleFactorizedHamiltonian", "ffsim.SingleFactorizedHamiltonian"
    ):
        given = given.to_molecular_hamiltonian()
    if foreign.is_a(given, "ffsim.MolecularHamiltonian"):
        return with_spin(given.one_body_tensor, given.two_body_tensor, given.constant)
    if foreign.is_a(given, "ffsim.MolecularHamiltonianSpinless"):
        two_body = given.two_body_tensor.transpose(0, 2, 3, 1) / 2
        return InteractingHamiltonian(given.one_body_tensor, two_body, given.constant)
    if foreign.is_a(given, "ffsim.MolecularHamiltonianUnrestricted"):
        return unrestricted(given.one_body_tensors, given.two_body_tensors, given.constant)
    if foreign.is_a(given, "ffsim.DiagonalCoulombHamiltonian"):
        limits.require(2 * given.norb, limits.TWO_BODY_MODES, "the number of spin orbitals")
        same, opposite = given.diag_coulomb_mats
        identity = np.eye(given.norb)
        eri = [np.einsum("pq,pr,qs->prqs", z, identity, identity) for z in (same, opposite, same)]
        # n_p n_p is a one-body term.
        h = given.one_body_tensor + np.diag(same.diagonal()) / 2
        return unrestricted([h, h], eri, given.constant)
    if foreign.is_a(given, "ffsim.FermionOperator"):
        return from_terms(given)
    raise InputError(f"expected a state or a Hamiltonian of ffsim, not a {type(given).__name__}")


def unrestricted(
    h: Sequence[np.ndarray], eri: Sequence[np.ndarray], core: float
) -> InteractingHamiltonian:
    """From h for up and down, and (ij|kl) for up-up, up-down and down-down, packed or not."""
    modes = 2 * len(h[0])
    limits.require(modes, limits.TWO_BODY_MODES, "the number of spin orbitals", "h")
    same_up, mixed, same_down = (_unpacked(np.asarray(part), len(h[0])) for part in eri)
    blocks = {
        (0, 0): same_up,
        (0, 1): mixed,
        (1, 0): mixed.transpose(2, 3, 0, 1),
        (1, 1): same_down,
    }
    one_body = np.zeros((modes,) * 2, np.result_type(*h, float))
    two_body = np.zeros((modes,) * 4, np.result_type(*blocks.values(), float))
    for (left, right), block in blocks.items():
        one_body[left::2, left::2] = h[left]
        two_body[left::2, left::2, right::2, right::2] = block
    return InteractingHamiltonian(one_body, two_body.transpose(0, 2, 3, 1) / 2, core)


def _unpacked(eri: checks.Values, orbitals: int) -> checks.Values:
    """(ij|kl) with four axes, from PySCF's forms with no, fourfold or eightfold symmetry."""

    def places(size: int) -> np.ndarray:
        low, high = np.sort(np.indices((size, size)), axis=0)
        return high * (high + 1) // 2 + low

    pairs = orbitals * (orbitals + 1) // 2
    if eri.shape == (pairs * (pairs + 1) // 2,):
        eri = eri[places(pairs)]
    if eri.shape == (pairs, pairs):
        return eri[places(orbitals)][..., places(orbitals)]
    return eri.reshape((orbitals,) * 4) if eri.shape == (orbitals**2,) * 2 else eri


def from_spin_integrals(h: ArrayLike, eri: ArrayLike, core: float = 0.0) -> InteractingHamiltonian:
    """H = core + Σ h_ij a_i† a_j + ½ Σ (ij|kl) a_i† a_k† a_l a_j, over spin orbitals.

    Args:
        h: (M, M).
        eri: (ij|kl) in chemists' order, (M, M, M, M).
        core: The constant.

    Returns:
        An `InteractingHamiltonian`.

    Raises:
        InputError: If the integrals lack the symmetry of chemists' order, or the sizes differ.
    """
    h, eri = _integrals(h, eri)
    return InteractingHamiltonian(h, eri.transpose(0, 2, 3, 1) / 2, core)


def from_integrals(h: ArrayLike, eri: ArrayLike, core: float = 0.0) -> InteractingHamiltonian:
    """H = core + Σ h_ij a_iσ† a_jσ + ½ Σ (ij|kl) a_iσ† a_kτ† a_lτ a_jσ, over spatial orbitals.

    Args:
        h: (L, L).
        eri: (ij|kl) in chemists' order, (L, L, L, L), or packed as PySCF does.
        core: The constant.

    Returns:
        An `InteractingHamiltonian` on 2L modes.

    Raises:
        InputError: If the integrals lack the symmetry of chemists' order, or the sizes differ.

    Two electrons in one orbital have the energy 2h + (00|00):

    >>> atom = fq.interop.from_integrals([[-1.0]], [[[[0.5]]]])
    >>> float(fq.exact.energy(fq.GaussianState.from_occupations([1, 1]), atom))
    -1.5
    """
    return with_spin(*_integrals(h, eri), core)


def with_spin(h: Numbers, eri: Numbers, core: float) -> InteractingHamiltonian:
    """The Hamiltonian of spatial integrals that both spins share."""
    limits.require(2 * len(h), limits.TWO_BODY_MODES, "the number of spin orbitals", "h")
    xp = namespace(h, eri)
    spins = np.multiply.outer(np.eye(2), np.eye(2)).astype(np.int8)
    two_body = xp.kron(eri, spins).transpose(0, 2, 3, 1) / 2
    return InteractingHamiltonian(xp.kron(h, np.eye(2, dtype=np.int8)), two_body, core)


def _integrals(h: ArrayLike, eri: ArrayLike) -> tuple[checks.Values, checks.Values]:
    h = checks.square(h, "h")
    eri = checks.numbers(eri, "eri")
    limits.require(len(h), limits.TWO_BODY_MODES, "the number of orbitals", "h")
    eri = _unpacked(eri, len(h))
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
