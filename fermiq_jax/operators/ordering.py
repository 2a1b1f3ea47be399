"""Any product of ladder and Majorana operators, in normal order or as a sum of Majorana strings.

Factors of different modes anticommute, so a product is first sorted by mode. Those of one mode
multiply as 2 × 2 matrices, into a sum of at most two of 1, e, e′ and e e′. Here (e, e′) is (a†, a)
for normal order, and (γ_j, γ_M+j) for strings, with γ_j = a + a† and γ_M+j = i (a − a†).
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Int

from fermiq_jax.common import limits
from fermiq_jax.operators.terms import FIRST, RAISE, Terms

# a†, a, γ_j and γ_M+j on one mode.
_MATRICES = np.array([[[0, 0], [1, 0]], [[0, 1], [0, 0]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])


def in_normal_order(terms: Terms) -> Iterator[Terms]:
    """First the a† by rising mode, then the a by falling mode."""
    for own in _expanded(terms, RAISE, "the number of terms in normal order"):
        beyond = 2 * own.codes.max(initial=0) + 1
        yield _sorted_by(own, np.where(own.codes % 4 == RAISE, own.codes, beyond - own.codes))


def in_strings(terms: Terms, modes: int) -> Iterator[Terms]:
    """Products of distinct Majoranas in rising order. Odd ones have no mean, and are left out."""
    for own in _expanded(terms, FIRST, "the number of Majorana strings"):
        if own.length % 2 == 0:
            yield _sorted_by(own, majoranas(own.codes, modes))


def majoranas(codes: Int[np.ndarray, "*shape"], modes: int) -> Int[np.ndarray, "*shape"]:
    """The index p of each γ_p."""
    return codes // 4 + modes * (codes % 4 - FIRST)


def _sorted_by(terms: Terms, keys: np.ndarray) -> Terms:
    """Each exchange of two factors gives a sign. Those with equal keys are not exchanged."""
    exchanges = np.zeros(len(keys), int)
    for j in range(terms.length):
        exchanges += (keys[:, :j] > keys[:, j, None]).sum(axis=1)
    codes = np.take_along_axis(terms.codes, np.argsort(keys, axis=1, kind="stable"), axis=1)
    return terms._replace(codes=codes).times(1 - 2 * (exchanges % 2).astype(np.int8))


def _expanded(terms: Terms, first_kind: int, what: str) -> Iterator[Terms]:
    """In the factors e and e′, of that kind and the next, by rising mode: one for each length."""
    terms = _sorted_by(terms, terms.codes // 4)
    components = _components(terms.codes, first_kind)
    most = np.count_nonzero(components, axis=2).prod(axis=1, dtype=float).max(initial=0)
    limits.require(int(min(most, 2**62)), limits.STRING_TERMS, what)
    rows = np.arange(len(terms.codes))
    factors = np.ones(len(rows), complex)
    chosen = np.zeros((len(rows), 0), np.int8)
    for j in range(terms.length):
        source, which = np.nonzero(components[rows, j])
        rows = rows[source]
        factors = factors[source] * components[rows, j, which]
        chosen = np.column_stack([chosen[source], which.astype(np.int8)])
    present = chosen[..., None] & np.array([1, 2], np.int8) > 0
    lengths = present.sum(axis=(1, 2))
    for length in np.unique(lengths).tolist():
        own = lengths == length
        row, column, second = np.nonzero(present[own])
        codes = terms.codes[rows[own][row], column] // 4 * 4 + first_kind + second
        found = terms.rows(rows[own])._replace(codes=codes.reshape(own.sum(), length))
        yield found.times(np.real_if_close(factors[own], tol=1e-300))


def _components(
    codes: Int[np.ndarray, "terms length"], first_kind: int
) -> Complex[np.ndarray, "terms length 4"]:
    """Along 1, e, e′ and e e′. A mode's last factor holds their product, and the others 1."""
    e, e_prime = _MATRICES[first_kind : first_kind + 2]
    basis = np.array([np.eye(2), e, e_prime, e @ e_prime])
    inverse = np.linalg.inv(basis.reshape(4, 4)).round(6)
    # Entry [kind, b] holds the components of basis[b] times a factor of that kind.
    table = (basis @ _MATRICES[:, None]).reshape(4, 4, 4) @ inverse
    found = table[codes % 4, 0]
    for j in range(1, codes.shape[1]):
        same = np.flatnonzero(codes[:, j] // 4 == codes[:, j - 1] // 4)
        found[same, j] = np.einsum("tb,tbc->tc", found[same, j - 1], table[codes[same, j] % 4])
        found[same, j - 1] = [1, 0, 0, 0]
    return found
