"""A two-body Hamiltonian in a sector of fixed particle number, as a sparse operator."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Inexact, Int
from scipy import sparse
from scipy.sparse.linalg import LinearOperator


def sector_basis(modes: int, electrons: int | tuple[int, int]) -> Int[np.ndarray, "support"]:
    """The ascending basis states with that many particles, or that many (up, down)."""
    states = np.arange(2**modes)
    if isinstance(electrons, int):
        return states[np.bitwise_count(states) == electrons]
    up = sum(1 << modes - 1 - j for j in range(0, modes, 2))
    counts = np.bitwise_count(states & up), np.bitwise_count(states & ~up)
    return states[(counts[0] == electrons[0]) & (counts[1] == electrons[1])]


@dataclass(frozen=True)
class _Term:
    """Σ c_PQ (a_P)† a_Q over sets of modes. `lower` stacks the a_Q, so H is never formed."""

    couplings: Inexact[np.ndarray, "sets sets"]
    lower: sparse.csr_array

    def apply(self, vector: np.ndarray) -> np.ndarray:
        lowered = (self.lower @ vector).reshape(len(self.couplings), -1)
        return self.lower.T @ (self.couplings @ lowered).ravel()

    def dense(self) -> np.ndarray:
        identity = sparse.eye_array(self.lower.shape[0] // len(self.couplings))
        spread = sparse.kron(sparse.csr_array(self.couplings), identity, format="csr")
        return (self.lower.T @ (spread @ self.lower)).toarray()


class SectorHamiltonian(LinearOperator):
    """Σ h a†a + Σ V a†a†aa on `basis`, for V antisymmetrised."""

    def __init__(self, h: np.ndarray, two_body: np.ndarray, basis: np.ndarray) -> None:
        super().__init__(np.result_type(h, two_body, float), (len(basis),) * 2)
        modes = len(h)
        pairs = np.array(list(itertools.combinations(range(modes), 2)), int).reshape(-1, 2)
        p, q = pairs.T
        parts = (h, np.arange(modes)[:, None]), (-4 * two_body[p, q][:, p, q], pairs)
        terms = (_term(couplings, sets, basis, modes) for couplings, sets in parts)
        self.terms = [term for term in terms if term is not None]

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        vector = vector.ravel()
        return sum((term.apply(vector) for term in self.terms), np.zeros(len(vector), self.dtype))

    def dense(self) -> np.ndarray:
        return sum((term.dense() for term in self.terms), np.zeros(self.shape, self.dtype))


def _term(couplings: np.ndarray, sets: np.ndarray, basis: np.ndarray, modes: int) -> _Term | None:
    used = np.flatnonzero(couplings.any(axis=0))
    entries = []
    for block, members in enumerate(sets[used]):
        mask = sum(1 << modes - 1 - int(j) for j in members)
        sources = np.flatnonzero(basis & mask == mask)
        states, crossings = basis[sources], np.zeros(len(sources), int)
        for j in members[::-1]:
            crossings += np.bitwise_count(states >> modes - j)
        entries.append((np.full(len(sources), block), states ^ mask, sources, (-1.0) ** crossings))
    if not any(len(entry[0]) for entry in entries):
        return None
    blocks, targets, sources, signs = map(np.concatenate, zip(*entries, strict=True))
    reached, rows = np.unique(targets, return_inverse=True)
    shape = (len(used) * len(reached), len(basis))
    lower = sparse.csr_array((signs, (blocks * len(reached) + rows, sources)), shape=shape)
    return _Term(couplings[np.ix_(used, used)], lower)
