"""The shots of one setting, as its distinct outcomes and their counts."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int, UInt8

from fermiq_jax.errors import InputError

_CHUNK_NUMBERS = 2**21


class WrongWidth(InputError):
    """The outcomes have another number of bits than the design has qubits."""


class Tally(NamedTuple):
    """The outcomes are packed eight bits to a byte, so that millions take little room."""

    outcomes: UInt8[np.ndarray, "distinct bytes"]
    counts: Int[np.ndarray, "distinct"]
    modes: int

    @classmethod
    def of(cls, bits: np.ndarray, counts: np.ndarray | None = None) -> Self:
        """From rows of 0 and 1, which may repeat."""
        counts = np.ones(len(bits), np.int64) if counts is None else counts.astype(np.int64)
        packed = np.packbits(bits.astype(bool, copy=False), axis=1)[counts > 0]
        words = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8)))).view(
            ">u8"
        )
        order = np.lexsort(words.T[::-1])
        fresh = np.flatnonzero(
            np.r_[True, (words[order[1:]] != words[order[:-1]]).any(axis=1)][: len(order)]
        )
        return cls(
            packed[order[fresh]], np.add.reduceat(counts[counts > 0][order], fresh), bits.shape[1]
        )

    def bits(self, rows: slice | np.ndarray = slice(None), dtype: type = float) -> np.ndarray:
        """Those of some outcomes: (rows, M)."""
        return np.unpackbits(self.outcomes[rows], axis=1, count=self.modes).astype(
            dtype, copy=False
        )

    def in_parts(self, width: int = 0) -> Iterator[tuple[np.ndarray, Int[np.ndarray, "rows"]]]:
        """The bits and their counts, in parts that leave room for `width` numbers beside each."""
        step = max(_CHUNK_NUMBERS // (width + self.modes), 256)
        for rows in (slice(start, start + step) for start in range(0, len(self.counts), step)):
            yield self.bits(rows), self.counts[rows]

    def numbers(self, species: int) -> Int[np.ndarray, "distinct species"]:
        """The particles of each species, for bits in the order of the modes."""
        masks = np.packbits(np.arange(self.modes) % species == np.arange(species)[:, None], axis=1)
        return np.stack(
            [np.bitwise_count(self.outcomes & m).sum(axis=1, dtype=int) for m in masks], 1
        )

    def reordered(self, source: Int[np.ndarray, "m"]) -> Self:
        """With bit j taken from place source[j]."""
        if (source == np.arange(self.modes)).all():
            return self
        return self.of(self.bits(dtype=np.uint8).take(source, axis=1), self.counts)


def as_rows(tallies: list[Tally]) -> dict[str, np.ndarray]:
    """`bits`, `setting` and `counts`, as `fq.Records` takes them."""
    return {
        "bits": np.concatenate([tally.bits(dtype=np.uint8) for tally in tallies]),
        "setting": np.repeat(np.arange(len(tallies)), [len(tally.counts) for tally in tallies]),
        "counts": np.concatenate([tally.counts for tally in tallies]),
    }


def qubits_of(modes: int, spin_order: str) -> Int[np.ndarray, "m"]:
    """The qubit that holds each mode."""
    if spin_order == "interleaved":
        return np.arange(modes)
    if spin_order != "blocked":
        raise InputError(
            f"spin_order must be interleaved or blocked, not {spin_order!r}", "spin_order"
        )
    if modes % 2:
        message = f"{modes} modes cannot be parted into up and down; leave spin_order out"
        raise InputError(message, "spin_order")
    return np.arange(modes).reshape(2, -1).T.ravel()
