"""Whether orbital rotations were drawn as the moment formula needs: Haar, for each spin apart.

For Haar unitaries u on L orbitals and a Hermitian A with no trace, Σ_j (u A u†)_jj² / Tr A² has the
mean 1 / (L + 1). Rotations that miss it would bias every estimate.
"""

from collections.abc import Iterable

import numpy as np

from fermiq_jax.experiment.ensembles.majorana_faults import strays
from fermiq_jax.experiment.ensembles.orbital import Unitaries

_ADVICE = (
    "the moment formula needs Haar unitaries, drawn apart for each spin, such as fermiq design "
    "writes. For settings that you chose, use fq.experiment.fixed, or fermiq design --unitaries"
)


def fault_of_unitaries(u: Unitaries, shots: int) -> str | None:
    """For Hermitian A with no trace, Σ_j (u A u†)_jj² / Tr A² has the mean 1 / (L + 1)."""
    if u.shape[-1] == 1 or shots == 1:
        return None
    if len(u) == 1:
        look = f"all {shots:,} shots share one rotation"
    elif not (look := _look(u)):
        # A valid ensemble looks the same from any of its members.
        if len(u) < 4 or not _look(u[1:] @ u[0].conj().mT):
            return None
        look = "they resemble one another, or keep to a subgroup"
    return f"the unitaries are not an ensemble that can be used: {look}; {_ADVICE}"


def _look(u: Unitaries) -> str:
    count, species, size, _ = u.shape
    sums = 0
    overall = []
    for part in np.array_split(u, -(-u.size // 2**18)):
        shares = _shares(part.astype(complex))
        sums += np.stack([shares.sum(axis=0), (shares * shares).sum(axis=0)])
        overall.append(_by_kind(shares))
    means, squares = np.divide(sums, count)
    kinds = np.concatenate(overall)
    factor = 1 / (size + 1)
    if count > 2 and species == 2 and np.allclose(np.abs(u[:, 0]), np.abs(u[:, 1]), atol=1e-3):
        return "both spins are rotated alike"
    if count > 2 and kinds[..., 2].max(axis=0).min() < 1e-6:
        return "they are real, or only permute the orbitals"
    if count > 2 and (apart := np.argwhere(means + means.mT < 1e-8)).size:
        p, q = apart[0, 1:]
        return f"they never mix orbitals {p} and {q} (for two spins, give (T, 2, L, L))"
    if _far(kinds, factor).any():
        ratios = kinds.mean(axis=0) / factor
        spin, kind = np.unravel_index(abs(ratios - 1).argmax(), ratios.shape)
        what = ("occupations", "real parts", "imaginary parts")[kind]
        return f"they measure {what} {ratios[spin, kind]:.3g} times as much as they should"
    if (far := strays(means, squares, count, factor)).any():
        spin, p, q = np.unravel_index(np.argmax(far * abs(means - factor)), far.shape)
        ratio = means[spin, p, q] / factor
        return f"they measure a†_{p} a_{q} {ratio:.3g} times as much as they should"
    if species == 2 and _far(kinds[:, 0] * kinds[:, 1], factor**2).any():
        return "those of the two spins depend on each other"
    return ""


def _far(shares: np.ndarray, expected: float) -> np.ndarray:
    return strays(shares.mean(axis=0), (shares * shares).mean(axis=0), len(shares), expected)


def _shares(u: Unitaries) -> np.ndarray:
    """Of occupations on the diagonal, of real parts above it, and of imaginary parts below."""
    size = u.shape[-1]
    probabilities = np.abs(u) ** 2
    whole = probabilities.mT @ probabilities
    exchange = ((u * u).mT @ (u * u).conj()).real
    shares = np.where(np.tri(size, dtype=bool), whole - exchange, whole + exchange)
    return np.where(np.eye(size, dtype=bool), (whole - 1 / size) / (1 - 1 / size), shares).clip(
        0, 1
    )


def _by_kind(shares: np.ndarray) -> np.ndarray:
    below = np.tri(size := shares.shape[-1], k=-1, dtype=bool)
    masks: Iterable[np.ndarray] = np.eye(size, dtype=bool), below.T, below
    return np.stack([shares[..., mask].mean(axis=-1) for mask in masks], axis=-1)
