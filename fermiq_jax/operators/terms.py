"""Products of ladder and Majorana operators that have one length, as arrays: Σ_t c_t f_t1 f_t2 …

A factor f is coded as 4 · mode + kind, where the kinds are a†, a, γ_j and γ_M+j. Which products
occur is fixed when they are made, and their coefficients may be traced. So a lattice needs memory
for its bonds alone, and `jax.grad` reaches every coupling.
"""

import hashlib
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Inexact, Int

from fermiq_jax.common.arrays import Numbers, added_at, namespace

RAISE, LOWER, FIRST = range(3)
# A sum this small beside its summands is the rounding of a zero.
_CANCELLED = 1e-14


class Indices:
    """An array of integers that is hashed by its contents, so that it can be a static field."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.ascontiguousarray(array, np.int64)
        self._digest = hashlib.sha256(self.array.tobytes()).digest(), self.array.shape

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Indices{self.array.shape}"


class Terms(NamedTuple):
    """Row t of `codes`, times its coefficient, is a term of the operator number `owners[t]`.

    As a pytree, its one leaf is `coefficients`.
    """

    codes: Int[np.ndarray, "terms length"]
    coefficients: Inexact[Numbers, "terms"]
    owners: Int[np.ndarray, "terms"]

    @classmethod
    def of_densities(
        cls, j: Int[np.ndarray, "pairs"], k: Int[np.ndarray, "pairs"], v: Numbers
    ) -> Self:
        """The one operator Σ v n_j n_k, for j ≠ k, in normal order."""
        low, high = 4 * np.minimum(j, k), 4 * np.maximum(j, k)
        codes = np.stack([low + RAISE, high + RAISE, high + LOWER, low + LOWER], axis=1)
        return cls(codes, namespace(v).broadcast_to(v, j.shape), np.zeros_like(j))

    @classmethod
    def of_tensor(cls, v: Inexact[np.ndarray, "m m m m"], smallest: float = 0.0) -> Self:
        """The one operator Σ V_pqrs a†_p a†_q a_r a_s in normal order, for an antisymmetrised V."""
        every = np.array(np.nonzero(abs(v) > smallest))
        own = every[:, (every[0] < every[1]) & (every[2] > every[3])]
        return cls(4 * own.T + [RAISE, RAISE, LOWER, LOWER], 4 * v[*own], np.zeros_like(own[0]))

    @classmethod
    def summed(cls, *parts: "Terms", keep_zeros: bool = False) -> Self:
        """The terms of them all, sorted, with the coefficients of equal products added up."""
        codes, coefficients, owners = (
            namespace(a).concatenate(a) for a in zip(*parts, strict=True)
        )
        first, places = distinct_rows(np.column_stack([owners, codes]))
        sums = added_at(len(first), places, coefficients)
        if isinstance(sums, np.ndarray) and not keep_zeros:
            kept = abs(sums) > _CANCELLED * np.bincount(places, abs(coefficients))
            first, sums = first[kept], sums[kept]
        return cls(codes[first], sums, owners[first])

    @property
    def length(self) -> int:
        """The number of factors in each product."""
        return self.codes.shape[1]

    @property
    def conserving(self) -> Bool[np.ndarray, "terms"]:
        """Which products of ladder operators keep the number of particles."""
        return 2 * (self.codes % 4 == RAISE).sum(axis=1) == self.length

    @property
    def diagonal(self) -> Bool[np.ndarray, "terms"]:
        """Which products in normal order are products of occupations."""
        return (self.codes == self.adjoint().codes).all(axis=1)

    def adjoint(self) -> "Terms":
        """The Hermitian conjugates of products of ladder operators."""
        return Terms(self.codes[:, ::-1] ^ 1, self.coefficients.conj(), self.owners)

    def rows(self, which: np.ndarray) -> "Terms":
        """Some of the terms."""
        return Terms(self.codes[which], self.coefficients[which], self.owners[which])

    def times(self, factor: Numbers | complex) -> "Terms":
        """With every coefficient multiplied."""
        return self._replace(coefficients=self.coefficients * factor)

    def tensor(self, modes: int) -> Inexact[Numbers, "*batch m m m m"]:
        """The antisymmetrised V of Σ V_pqrs a†_p a†_q a_r a_s, from the products of that form."""
        rows = np.flatnonzero(self.conserving)
        place = np.ravel_multi_index(tuple(self.codes[rows].T // 4), (modes,) * 4)
        v = added_at(modes**4, place, self.coefficients.T[rows] / 4).T
        v = v.reshape(*v.shape[:-1], *(modes,) * 4)
        v = v - v.swapaxes(-4, -3)
        return v - v.swapaxes(-2, -1)


jax.tree_util.register_pytree_node(
    Terms,
    lambda terms: ([terms.coefficients], (Indices(terms.codes), Indices(terms.owners))),
    lambda indices, leaves: Terms(indices[0].array, next(iter(leaves)), indices[1].array),
)


def distinct_rows(
    rows: Int[np.ndarray, "count length"],
) -> tuple[Int[np.ndarray, "distinct"], Int[np.ndarray, "count"]]:
    """Where each distinct row first stands, in sorted order, and each row's place among those."""
    order = np.lexsort([np.zeros(len(rows)), *rows.T[::-1]])
    is_new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)][: len(rows)]
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return order[is_new], places


def as_text(codes: Int[np.ndarray, "length"], modes: int) -> str:
    """One product, as `fq.estimate.correlation` reads it."""
    factors = (divmod(code, 4) for code in codes.tolist())
    return " ".join((f"{j}^", f"{j}", f"g{j}", f"g{modes + j}")[kind] for j, kind in factors)
