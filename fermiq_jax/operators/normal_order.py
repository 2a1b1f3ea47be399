"""Operators in normal order: sums of a†_P (a†_Q)†, where P and Q are sets of modes."""

import itertools
from collections import defaultdict

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.operators.strings import Factor, operator_terms

# (P, Q, c) for each term. Both sets are bit masks, and a†_P rises in the modes.
Terms = tuple[tuple[int, int, complex], ...]
_Sum = dict[tuple[int, int], complex]


def normal_ordered(operator: Unchecked, modes: int) -> Terms:
    """The terms of an operator in any of the forms that `correlation` takes."""
    whole: _Sum = defaultdict(complex)
    for coefficient, factors in operator_terms(operator, modes):
        product: _Sum = {(0, 0): coefficient}
        for factor in factors:
            product = _times(product, factor, modes)
        for sets, c in product.items():
            whole[sets] += c
    small = 1e-14 * max(map(abs, whole.values()), default=0)
    return tuple((*sets, c) for sets, c in whole.items() if abs(c) > small)


def rdm_terms(modes: int, order: int) -> tuple[Terms, ...]:
    """a†_p1 … a†_pr a_q1 … a_qr for ascending p and q, q fastest."""
    masks = [sum(1 << j for j in s) for s in itertools.combinations(range(modes), order)]
    return tuple(((p, q, (-1) ** (order // 2)),) for p, q in itertools.product(masks, repeat=2))


def _times(product: _Sum, factor: Factor, modes: int) -> _Sum:
    # γ_j = a + a†, and γ_M+j = i (a − a†).
    lowers = sum(c * 1j ** (p // modes) for p, c in factor)
    raises = sum(c * (-1j) ** (p // modes) for p, c in factor)
    bit = 1 << factor[0][0] % modes
    longer = defaultdict[tuple[int, int], complex](complex)
    for (p, q), c in product.items():
        # (a†_Q)† falls in the modes, so from the right a factor passes the lower ones.
        passed = c * (-1) ** (q & bit - 1).bit_count()
        longer[p, q ^ bit] += passed * (raises if q & bit else lowers)
        if not p & bit:
            longer[p | bit, q] += c * raises * (-1) ** (q.bit_count() + (p & -bit).bit_count())
    limits.require(len(longer), limits.STRING_TERMS, "the number of terms in normal order")
    return {sets: c for sets, c in longer.items() if c}
