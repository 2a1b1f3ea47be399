"""The diagonal observables of a setting: polynomials in the bits of one shot.

They are orthonormal under the uniform distribution of the outcomes. They fall into irreducible
blocks, so no rotation carries one out of its block. In setting t each is an operator, and A_t gives
another operator's components along those. Averaged over Haar rotations, A_tᵀ A_t is the measurement
channel of classical shadows, which has one eigenvalue λ in each block.
"""

import abc
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse

from fermiq_jax.common import limits
from fermiq_jax.experiment.ensembles.repeats import hashed
from fermiq_jax.operators.products import Products
from fermiq_jax.operators.terms import Terms

# The order of a block in each species. The Majoranas count as one species.
Block = tuple[int, ...]
_CHUNK_NUMBERS = 2**22


class Components(NamedTuple):
    """The terms of some operators in one block, by the numbers of their strings or subsets.

    It is a view of `Products` as a sparse matrix, with a column for each operator.
    """

    block: Block
    indices: Int[np.ndarray, "terms length"]
    coefficients: sparse.csc_array

    def columns(self, which: slice) -> "Components":
        """For some of the operators, without the products that they lack."""
        some = self.coefficients[:, which]
        used = np.unique(some.indices)
        return Components(self.block, self.indices[used], some[used].tocsc())


class DiagonalObservables(abc.ABC):
    """Those of the given `blocks`, end to end, with the one-body blocks first."""

    def __init__(self, modes: int, blocks: Iterable[Block]) -> None:
        self.modes = modes
        self.blocks = sorted(set(blocks), key=lambda block: (sum(block), block))
        edges = itertools.accumulate(map(self.size_of, self.blocks), initial=0)
        pairs = itertools.starmap(slice, itertools.pairwise(edges))
        self.places = dict(zip(self.blocks, pairs, strict=True))
        self.size = sum(map(self.size_of, self.blocks))
        limits.require(
            self.size, limits.FEATURES, "the number of diagonal observables of a setting"
        )

    @property
    def one_body(self) -> int:
        """How many diagonal observables are of first order."""
        return sum(self.size_of(block) for block in self.blocks if sum(block) == 1)

    @abc.abstractmethod
    def size_of(self, block: Block) -> int:
        """The diagonal observables of one setting."""

    @abc.abstractmethod
    def dimension_of(self, block: Block) -> int:
        """The operators that all settings together could measure."""

    def inverse_eigenvalues(self) -> Float[np.ndarray, "observables"]:
        """1 / λ: one random setting sees this small a share of each observable's block."""
        ratios = [self.dimension_of(block) / self.size_of(block) for block in self.blocks]
        return np.repeat(ratios, [self.size_of(block) for block in self.blocks])

    @abc.abstractmethod
    def random_settings(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Haar rotations."""

    @abc.abstractmethod
    def kernel(self, block: Block, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A_s A_tᵀ for one setting s and several t: (settings, observables, observables)."""

    @abc.abstractmethod
    def of_shots(
        self, bits: Float[np.ndarray, "shots m"], corrected: bool
    ) -> tuple[Float[np.ndarray, "shots"], Float[np.ndarray, "shots observables"]]:
        """The indicator of the sector, and the diagonal observables times it.

        Both are linear in each bit, so `corrected` bits give the means of the true ones.
        Uncorrected shots must lie in the sector.
        """

    @abc.abstractmethod
    def _add_diagonal(
        self, settings: np.ndarray, part: Components, constants: np.ndarray, out: np.ndarray
    ) -> None:
        """Add the mean of these products under the uniform distribution, and their A_t."""

    def diagonal(
        self, settings: np.ndarray, parts: list[Components], count: int
    ) -> tuple[Complex[np.ndarray, "count"], Complex[np.ndarray, "settings observables count"]]:
        """The operators' means at infinite temperature, and A_t h for each of them."""
        constants = np.zeros(count, complex)
        out = np.zeros((len(settings), self.size, count), complex)
        for part in (part for part in parts if len(part.indices)):
            step = max(_CHUNK_NUMBERS // (len(part.indices) * self.modes**2 + count * self.size), 1)
            for start in range(0, len(settings), step):
                some = slice(start, start + step)
                self._add_diagonal(
                    settings[some], part, 0 * constants if start else constants, out[some]
                )
        return constants, out

    def values(
        self, bits: Float[np.ndarray, "shots m"], weights: Float[np.ndarray, "observables count"]
    ) -> Float[np.ndarray, "shots count"]:
        """Σ weights · diagonal observables, for uncorrected shots."""
        return self.of_shots(bits, False)[1] @ weights

    def jumps(
        self, c: Float[np.ndarray, "settings observables count"]
    ) -> Float[np.ndarray, "settings count"]:
        """How far one shot of a rare outcome may move each sum c_tᵀ f.

        That is two standard deviations of the uniform distribution, or the largest coefficient of
        one product of occupations if that is more. No sum has a range above 2 ‖c‖ √size.
        """
        norms = np.linalg.norm(c, axis=1)
        largest = np.zeros_like(norms)
        for block, place in self.places.items():
            if c[:, place].any():
                largest = np.maximum(largest, self._largest_term(block, c[:, place]))
        return np.clip(largest, 2 * norms, 2 * norms * np.sqrt(self.size))

    @abc.abstractmethod
    def _largest_term(self, block: Block, c: np.ndarray) -> Float[np.ndarray, "settings count"]:
        """The largest coefficient of a product of occupations, in one block's sums."""

    def restricted(self, order: int) -> "DiagonalObservables":
        """Those of no higher order, which come first."""
        return self.with_blocks(block for block in self.blocks if sum(block) <= order)

    @abc.abstractmethod
    def with_blocks(self, blocks: Iterable[Block]) -> "DiagonalObservables":
        """The same space, with other blocks."""

    @abc.abstractmethod
    def blocks_up_to(self, order: int) -> list[Block]:
        """All that exist."""

    @abc.abstractmethod
    def expanded(self, products: Products) -> tuple[list[Components], set[Block]]:
        """The operators in the form that `diagonal` takes, and the blocks that they reach."""

    def uncoupled(
        self, block: Block, settings: np.ndarray
    ) -> list[Float[np.ndarray, "observables some"]]:
        """Orthonormal sums of a block's observables, in sets between which A Aᵀ vanishes."""
        return [np.eye(self.size_of(block))]

    def as_tensors(
        self, block: Block, settings: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]:
        """c → Σ A_tᵀ c_t, and h → A_t h, where A Aᵀ would be too large to hold."""
        size = len(settings) * self.size_of(block)
        limits.require(
            size,
            limits.DENSE_FEATURES,
            "the settings times their diagonal observables of one order",
        )
        raise NotImplementedError


def collected(groups: Iterable[tuple[Block, Terms]], count: int) -> list[Components]:
    """Equal products are added up."""
    by_block: dict[Block, list[Terms]] = {}
    for block, group in groups:
        by_block.setdefault(block, []).append(group)
    parts = []
    for block, alike in by_block.items():
        indices, coefficients, owners = map(np.concatenate, zip(*alike, strict=True))
        keys = hashed(np.column_stack([indices, np.ones(len(indices), int)]))
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        table = sparse.csc_array((coefficients + 0j, (rows, owners)), (len(first), count))
        table.eliminate_zeros()
        parts.append(Components(block, indices[first], table).columns(slice(None)))
    return [part for part in parts if len(part.indices)]


def times(values: np.ndarray, coefficients: sparse.csc_array) -> np.ndarray:
    """(..., terms) by (terms, operators)."""
    flat = values.reshape(-1, values.shape[-1]) @ coefficients
    return flat.reshape(*values.shape[:-1], -1)
