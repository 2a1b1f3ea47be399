"""Whether settings were drawn as the moment formula needs: Haar, or uniform permutations.

For antisymmetric A, the share Σ_j (O A Oᵀ)[j, M+j]² / Σ_p<q A_pq² lies in [0, 1] and has mean λ_1.
"""

import math

import numpy as np
from jaxtyping import Float

from fermiq_jax.experiment.ensembles.repeats import (
    RISK,
    bases,
    basis_keys,
    by_chance,
    multiplicities,
)

_ADVICE = (
    "the moment formula needs Haar rotations or uniform signed permutations of all 2M Majoranas, "
    "such as fermiq design writes. For settings that you chose, use "
    "fq.experiment.fixed, or fermiq design --rotations"
)


def fault_of(rotations: np.ndarray, shots: int) -> str | None:
    """What is wrong with a sample of settings in block order, if anything can be shown."""
    count = len(rotations)
    modes = rotations.shape[-1] // 2
    if modes == 1 or shots == 1:
        return None
    if count == 1:
        look = f"all {shots:,} shots share one rotation"
    elif not (look := _look(rotations, modes)):
        # A valid ensemble looks the same from any of its members.
        if rotations.ndim == 2 or count < 4 or not _look(rotations[1:] @ rotations[0].T, modes):
            return None
        look = "they resemble one another, or keep to a subgroup (is their order right?)"
    return f"the rotations are not an ensemble that can be used: {look}; {_ADVICE}"


def strays(first: np.ndarray, second: np.ndarray, count: int, expected: float) -> np.ndarray:
    """Whether means of numbers in [0, 1], with those means of squares, are too far off for chance.

    The bounds are Chernoff's and, for a small variance, Maurer and Pontil's.
    """
    surprise = math.log(4 * first.size / RISK)
    mean = first.clip(1e-300, 1 - 1e-15)
    divergence = mean * np.log(mean / expected) + (1 - mean) * np.log((1 - mean) / (1 - expected))
    variance = np.maximum(second - first**2, 0) / (count - 1)
    allowed = np.sqrt(2 * surprise * variance) + 7 * surprise / (3 * (count - 1))
    return (count * divergence > surprise) | (np.abs(first - expected) > allowed)


def _look(rotations: np.ndarray, modes: int) -> str:
    count = len(rotations)
    factor = 1 / (2 * modes - 1)
    sets = _mode_sets(modes)
    discrete = rotations.ndim == 2
    shares, pairs, squares = (_permutation_shares if discrete else _dense_shares)(rotations, sets)
    far = strays(shares.mean(axis=0), (shares**2).mean(axis=0), count, factor)
    if shares[:, 0].min() > 1 - 1e-6 and (far[0] or (count > 2 and not discrete)):
        return (
            "they all conserve the number of particles, as orbital rotations and the identity do "
            "(for orbital rotations, use Records.from_unitaries)"
        )
    if apart := _kept_apart(pairs, count, discrete):
        return f"they never mix the Majoranas {apart} with the others"
    if far.any():
        which = list(sets)[far.argmax()]
        ratio = shares[:, far.argmax()].mean() / factor
        return f"they measure the occupations of {which} {ratio:.3g} times as much as they should"
    p, q = np.triu_indices(2 * modes, 1)
    if (far := strays(pairs[p, q], squares[p, q], count, factor)).any():
        worst = np.argmax(far * np.abs(pairs[p, q] - factor))
        pair = f"γ_{p[worst]} γ_{q[worst]}"
        ratio = pairs[p[worst], q[worst]] / factor
        return f"they measure {pair} {ratio:.3g} times as much as they should"
    if discrete and not by_chance(counts := multiplicities(basis_keys(rotations))[1], bases(modes)):
        return f"{count:,} settings pair the Majoranas in only {len(counts):,} ways"
    return ""


def _mode_sets(modes: int) -> dict[str, np.ndarray]:
    """All modes, and each spin in either order."""
    j = np.arange(modes)
    halves = {"even": j % 2 == 0, "odd": j % 2 == 1, "first": 2 * j < modes, "last": 2 * j >= modes}
    return {"all modes": j >= 0} | {f"the {name} modes": half for name, half in halves.items()}


def _permutation_shares(signed: np.ndarray, sets: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    a, b = np.split(np.abs(signed) - 1, 2, axis=1)
    n = signed.shape[1]
    own = np.abs(a - b) == n // 2
    mode = np.minimum(a, b) % (n // 2)
    shares = np.stack([(own & s[mode]).sum(axis=1) / s.sum() for s in sets.values()], axis=1)
    pairs = np.bincount((a * n + b).ravel(), minlength=n * n).reshape(n, n) / len(signed)
    return shares, pairs + pairs.T, pairs + pairs.T


def _dense_shares(rotations: np.ndarray, sets: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    count, n = rotations.shape[:2]
    masks = np.stack(list(sets.values()), axis=1)
    shares = []
    sums = np.zeros((2, n, n))
    for o in np.array_split(rotations, -(-rotations.size // 2**18)):
        a, b = np.split(o.astype(float), 2, axis=1)
        rotated = a[..., : n // 2] * b[..., n // 2 :] - a[..., n // 2 :] * b[..., : n // 2]
        shares.append(((rotated @ masks) ** 2).sum(axis=1) / masks.sum(axis=0))
        half = (a * a).mT @ (b * b) - (a * b).mT @ (a * b)
        sums += [(pairs := half + half.mT).sum(axis=0), (pairs * pairs).sum(axis=0)]
    return np.concatenate(shares), *(sums / count)


def _kept_apart(pairs: Float[np.ndarray, "n n"], count: int, discrete: bool) -> str:
    """A set of Majoranas that no setting joins to the rest, if chance cannot explain that."""
    n = len(pairs)
    reached = np.arange(n) == 0
    for _ in range(n):
        reached |= (pairs[reached] > 1e-10).any(axis=0)
    ways = math.comb(n, size := int(reached.sum()))
    probability = math.log(n * ways) + count * (
        math.log(math.comb(n // 2, size // 2)) - math.log(ways)
    )
    if size == n or (probability > math.log(RISK) if discrete else count < 3):
        return ""
    return ", ".join(map(str, np.flatnonzero(reached)[:8])) + " …" * (size > 8)
