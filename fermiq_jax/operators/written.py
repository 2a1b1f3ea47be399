"""A Hamiltonian from a sum of products, and the other way round.

The sum is brought into normal order. Its products of two factors then give h and Δ, and those of
four the interaction.
"""

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.inputs import checks
from fermiq_jax.operators.hamiltonians import Hamiltonian, assembled, split_hamiltonian
from fermiq_jax.operators.parsing import parsed
from fermiq_jax.operators.products import Products, known
from fermiq_jax.operators.terms import RAISE, Terms, as_text

# With more terms than so many times M², a dense tensor is the quicker form.
_DENSE = 2


def hamiltonian_of(operator: Unchecked, modes: int) -> Hamiltonian:
    """From text, or from another library's operator. No term is too small to be kept."""
    groups = parsed([operator], modes).normal_ordered().groups
    scale = max((np.abs(group.coefficients).max() for group in groups if group.length), default=0)
    terms = {group.length: _hermitian(group, scale, modes) for group in groups}
    if real := not any(own.coefficients.imag.any() for own in terms.values()):
        terms = {n: own._replace(coefficients=own.coefficients.real) for n, own in terms.items()}
    h, pairing = np.zeros((2, modes, modes), float if real else complex)
    if 2 in terms:
        creates_pair = (terms[2].codes % 4 == RAISE).all(axis=1)
        for matrix, rows in ((h, terms[2].conserving), (pairing, creates_pair)):
            matrix[*terms[2].codes[rows].T // 4] = terms[2].coefficients[rows]
    constant = terms[0].coefficients.real.sum() if 0 in terms else 0.0
    quadratic = h, pairing - pairing.T, np.array(constant)
    if 4 not in terms:
        return assembled(*quadratic)
    many = modes <= limits.SAMPLED_TWO_BODY_MODES and len(terms[4].codes) > _DENSE * modes**2
    if many and terms[4].conserving.all():
        return assembled(*quadratic, terms[4].tensor(modes))
    return assembled(*quadratic, None, terms[4])


def as_products(hamiltonian: Hamiltonian) -> Products:
    """One operator in normal order. Its couplings must be known."""
    quadratic, two_body, terms = split_hamiltonian(hamiltonian, hamiltonian.modes)
    h, delta, constant = map(known, (quadratic.h, quadratic.delta, quadratic.constant))
    if h.ndim != 2:
        raise InputError("this takes one Hamiltonian, not a batch of them", "hamiltonian")
    i, j = np.nonzero(h)
    found = Products(1).plus_constants(constant).plus_ladders([i], [j], h[i, j], 0)
    i, j = np.nonzero(np.triu(delta))
    found = found.plus_ladders([i, j], [], delta[i, j], 0)
    found = found.plus_ladders([], [j, i], delta[i, j].conj(), 0)
    if terms is not None:
        found = found.plus(terms.codes, known(terms.coefficients), 0)
    return found if two_body is None else found.plus(*Terms.of_tensor(known(two_body)))


def _hermitian(terms: Terms, scale: float, modes: int) -> Terms:
    """The Hermitian part, if the rest is only rounding."""
    if terms.length not in (0, 2, 4):
        raise InputError(
            f"the term [{as_text(terms.codes[0], modes)}] is of neither one nor two bodies; pass "
            "the operator to fq.estimate.correlation instead"
        )
    adjoint = terms.adjoint()
    own = Terms.summed(terms, adjoint.times(0), keep_zeros=True)
    c = own.coefficients
    mirrored = Terms.summed(terms.times(0), adjoint, keep_zeros=True).coefficients
    differs = np.abs(c - mirrored) > checks.SIX_DIGITS * np.maximum(scale, np.abs(c))
    for row in np.flatnonzero(differs & (c != 0))[:1]:
        term, other = (as_text(a.codes[row], modes) for a in (own, own.adjoint()))
        fix = "make that real" if term == other else f"[{other}] must have its conjugate"
        problem = f"the term [{term}] has the coefficient {np.real_if_close(c[row]):.6g}"
        raise InputError(f"the sum is not Hermitian: {problem}; {fix}")
    return own._replace(coefficients=(c + mirrored) / 2)
