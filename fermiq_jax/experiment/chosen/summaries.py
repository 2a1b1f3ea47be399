"""The mean and the covariance of each setting's diagonal observables, in three folds of its shots.

With readout errors a mean is the ratio Σ x / Σ d over all shots, where d is the corrected indicator
of the sector. By the delta method its covariance is that of (x − mean · d) / d̄.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fermiq_jax.common import limits
from fermiq_jax.experiment.device.tally import Tally

FOLDS = 3
# With fewer shots, one fold says nothing of a covariance.
FEWEST_FOLDED = 15
_CHUNK_NUMBERS = 2**21

# From a setting's number and some of its outcomes to d and x.
Reader = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Summary(NamedTuple):
    """A covariance is that of one shot."""

    shots: Float[np.ndarray, "settings"]
    means: Float[np.ndarray, "settings observables"]
    covariances: Float[np.ndarray, "settings observables observables"]

    def variances(self, c: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        """Of Σ c · mean, or its covariance with another: (settings, operators)."""
        products = (c if other is None else other) * (self.covariances @ c)
        return products.sum(axis=1) / self.shots[:, None]


def summarise(tallies: list[Tally], read: Reader, size: int) -> tuple[Summary, list[Summary]]:
    """Of all the shots, and of each fold. Where shots are few, each fold has them all."""
    work = sum(len(tally.counts) for tally in tallies) * size**2
    limits.require(
        work, limits.FEATURE_WORK, "the distinct outcomes times the diagonal observables squared"
    )
    room = 8 * (FOLDS + 1) * len(tallies) * size**2
    limits.require(
        room, limits.ARRAY_BYTES, "the size in bytes of the diagonal observables' covariances"
    )
    shots = np.empty((FOLDS + 1, len(tallies)))
    means = np.empty((*shots.shape, size))
    covariances = np.empty((*shots.shape, size, size))
    for t, tally in enumerate(tallies):
        shots[:, t], means[:, t], covariances[:, t] = _of_a_setting(t, tally, read, size)
    whole, *folds = map(Summary, shots, means, covariances)
    return whole, folds


def _of_a_setting(t: int, tally: Tally, read: Reader, size: int) -> tuple[np.ndarray, ...]:
    folds = _folds(tally)
    sums = np.zeros((FOLDS + 1, size + 1))
    squares = np.zeros((FOLDS + 1, size + 1, size + 1))
    step = max(_CHUNK_NUMBERS // (size + tally.modes), 256)
    for start in range(0, len(tally.counts), step):
        rows = np.column_stack(read(t, tally.bits(slice(start, start + step))))
        for fold, counts in enumerate(folds[:, start : start + step], 1):
            roots = np.sqrt(counts[counts > 0])
            own = rows[counts > 0] * roots[:, None]
            sums[fold] += roots @ own
            squares[fold] += own.T @ own
    sums[0] = sums.sum(axis=0)
    squares[0] = squares.sum(axis=0)
    shots = np.append(total := folds.sum(), folds.sum(axis=1)).astype(float)
    kept = sums[0, 0] / total
    mean = sums[0, 1:] / sums[0, 0]
    if total < FEWEST_FOLDED:
        sums[1:] = sums[0] / FOLDS
        squares[1:] = squares[0] / FOLDS
        shots[1:] = total / FOLDS
    cross = squares[:, 1:, :1] * mean
    scatter = squares[:, 1:, 1:] - cross - cross.mT + squares[:, :1, :1] * np.outer(mean, mean)
    means = mean + (sums[:, 1:] - sums[:, :1] * mean) / (kept * shots[:, None])
    if total == 1:
        # One shot shows no scatter, so the uniform distribution stands in.
        return shots, means, np.eye(size) + 0 * scatter
    return shots, means, scatter / (kept**2 * shots[:, None, None] * (1 - 1 / total))


def _folds(tally: Tally) -> Int[np.ndarray, "folds outcomes"]:
    """A random split. Its seed comes from the shots, so that no one split meets every data set."""
    counts = tally.counts
    rng = np.random.default_rng(zlib.crc32(counts.tobytes(), zlib.crc32(tally.outcomes.tobytes())))
    total = int(counts.sum())
    if total >= 10**9:
        first = rng.binomial(counts, 1 / 3)
        second = rng.binomial(counts - first, 1 / 2)
    else:
        method = "count" if total < 4 * len(counts) else "marginals"
        first = rng.multivariate_hypergeometric(counts, total // 3, method=method)  # type: ignore[arg-type]
        second = rng.multivariate_hypergeometric(counts - first, (total + 1) // 3, method=method)  # type: ignore[arg-type]
    return np.stack([first, second, counts - first - second])
