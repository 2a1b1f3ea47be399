"""Ways to fill orbitals, as strings of bits in PySCF's order, and the tables that link them.

Orbital i is bit i, the strings of one length ascend, and |S⟩ creates its orbitals in rising order.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt32


class Links(NamedTuple):
    """a†_part |rest⟩ = sign |whole⟩. Each is an index among the strings of its own length."""

    part: Int[np.ndarray, "rows links"]
    rest: Int[np.ndarray, "rows links"]
    whole: Int[np.ndarray, "rows links"]
    sign: Int[np.ndarray, "rows links"]


@functools.lru_cache(maxsize=256)
def strings(orbitals: int, count: int) -> UInt32[np.ndarray, "strings"]:
    """All the ways to place so many particles, as ascending bit masks."""
    if not 0 < count <= orbitals:
        return np.zeros(int(count == 0), np.uint32)
    shorter = strings(orbitals - 1, count - 1)
    tops = range(count - 1, orbitals)
    return np.concatenate([shorter[: math.comb(top, count - 1)] | 1 << top for top in tops])


def filled(orbitals: int, count: int) -> Bool[np.ndarray, "strings orbitals"]:
    """The same, as a table of occupations."""
    return strings(orbitals, count)[:, None] >> np.arange(orbitals, dtype=np.uint32) & 1 == 1


@functools.lru_cache(maxsize=32)
def by_rest(orbitals: int, count: int, taken: int) -> Links:
    """A row for each string left when `taken` of `count` particles go, with all that leave it."""
    rest = strings(orbitals, count - taken)[:, None, None]
    free = np.nonzero(~filled(orbitals, count - taken))[1].reshape(len(rest), -1)
    choices = np.array([*itertools.combinations(range(free.shape[1]), taken)], int)
    bits = np.uint32(1) << free[:, choices].astype(np.uint32)
    part = bits.sum(-1, np.uint32)
    crossings = np.bitwise_count(rest & bits - 1).sum(-1)
    masks = (taken, part), (count - taken, rest[..., 0] + 0 * part), (count, rest[..., 0] | part)
    places = (np.searchsorted(strings(orbitals, n), mask).astype(np.int32) for n, mask in masks)
    return Links(*places, np.where(crossings % 2, -1, 1).astype(np.int8))  # type: ignore[call-arg]


def by_whole(orbitals: int, count: int) -> Links:
    """A row for each string, with a link for each of its particles."""
    links = by_rest(orbitals, count, 1)
    order = np.lexsort((links.part.ravel(), links.whole.ravel()))
    return Links(*(a.ravel()[order].reshape(-1, count) for a in links))
