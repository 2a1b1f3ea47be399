"""Which rows of rotations are one setting. Equal ones are, unless chance explains the repeats.

Shots of one setting are correlated, so errors come from the scatter between settings. But a few
modes have so few signed permutations that independent draws repeat too, as birthdays do.
"""

import functools
import math

import numpy as np
from jaxtyping import Int, Shaped

Labels = Int[np.ndarray, "rows"]
Keys = Shaped[np.ndarray, "rows"]

# Valid data fail each of several tests less often than this.
RISK = 1e-7


def hashed(values: Int[np.ndarray, "rows ..."]) -> Keys:
    """Unequal rows of small integers get equal keys about once in 2⁶⁰ pairs."""
    flat = values.reshape(len(values), -1)
    return flat.astype(np.int64) @ random_words(flat.shape[1])


@functools.lru_cache(maxsize=8)
def random_words(count: int) -> Int[np.ndarray, "count"]:
    """Fixed odd multipliers for hashing."""
    return np.random.default_rng(0).integers(-(2**63), 2**63, count) | 1


def multiplicities(keys: Keys) -> tuple[Keys, Int[np.ndarray, "distinct"]]:
    """The distinct keys, and how often each occurs."""
    ordered = np.sort(keys)
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    return ordered[starts], np.diff(starts, append=len(keys))


def by_chance(counts: Int[np.ndarray, "distinct"], choices: float) -> bool:
    """Whether independent picks among that many choices could repeat this often."""
    total = float(counts.sum())
    pairs = float(counts @ (counts - 1.0)) / 2
    if not pairs or math.isinf(choices):
        return not pairs
    from scipy.special import pdtrc

    # Pairs are Poisson while they are rare. Once all choices recur, the tail is that of χ².
    excess = pairs - 1 + math.log(RISK) * total / choices
    return excess < 0 or pdtrc(math.floor(excess), total * (total - 1) / 2 / choices) > RISK


def settings_of(keys: Keys, choices: float) -> Labels | None:
    """A label for each row, in order of first appearance. None if all rows are independent."""
    distinct, counts = multiplicities(keys)
    if by_chance(counts, choices):
        return None
    labels = np.searchsorted(distinct, keys).astype(np.int32)
    # Among few choices, two settings may be equal too. Equal shots or runs tell them apart.
    shots = np.gcd.reduce(counts)
    starts = np.r_[True, labels[1:] != labels[:-1]]
    if shots > 1 and shots < counts.max() and by_chance(counts // shots, choices):
        labels[np.argsort(labels, kind="stable")] = np.arange(len(keys), dtype=np.int32) // shots
    elif by_chance(np.bincount(labels[starts]), choices):
        return np.cumsum(starts, dtype=np.int32) - 1
    return np.argsort(np.argsort(first_rows(labels))).astype(np.int32)[labels]


def first_rows(labels: Labels) -> Labels:
    """Where each label first appears."""
    first = np.empty(labels.max() + 1, np.int32)
    first[labels[::-1]] = np.arange(len(labels), dtype=np.int32)[::-1]
    return first


def choices_among(signed: Int[np.ndarray, "rows n"]) -> tuple[float, float]:
    """The size of the smallest usual ensemble that holds these rows: with signs, and without."""
    n = signed.shape[1]
    plain = np.abs(signed)
    if n > 40:
        return math.inf, math.inf
    odd = np.triu(plain[:, :, None] > plain[:, None]).sum(axis=(1, 2)) % 2
    unsigned = math.factorial(n) / 2 * len(set(odd))
    if len(set(basis_keys(signed))) == len(set(hashed(plain))):
        unsigned = bases(n // 2)
    kinds = len(set(zip(odd, (signed < 0).sum(axis=1) % 2, strict=True))) / len(set(odd))
    return unsigned * (2.0 ** (n - 1) * kinds if (signed < 0).any() else 1), unsigned


def basis_keys(signed: Int[np.ndarray, "rows n"]) -> Keys:
    """Equal for permutations that pair the Majoranas alike, and so measure the same strings."""
    n = signed.shape[1]
    words = random_words(n * n).reshape(n, n)
    return (words + words.T)[*np.split(np.abs(signed) - 1, 2, axis=1)].sum(axis=1)


def bases(modes: int) -> float:
    """(2M − 1)!!, the number of ways to pair the Majoranas."""
    return math.prod(map(float, range(1, 2 * modes, 2)))
