"""For given settings: the weights and the shares of the shots of least variance, on a guess.

An estimate Σ_t c_tᵀ f̄_t has the variance Σ_t c_tᵀ C_t c_t / n_t, where C_t is the covariance of
the diagonal observables f_t in the guess, and n_t the shots of setting t. For given weights the
best n_t are in proportion to √(c_tᵀ C_t c_t). For given n_t the best weights solve a linear system.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fermiq_jax.experiment.chosen.cover import Cover, Weights
from fermiq_jax.experiment.chosen.least_squares import LeastSquares, joint_basis
from fermiq_jax.experiment.features.outcomes import Outcomes, Settings
from fermiq_jax.experiment.planning.wanted import Wanted

# Of an operator's norm: what its weights may leave over.
_ROUNDING = 1e-8
# Of an equal share, so that a setting that the guess finds useless still tests that guess.
LEAST_SHARE = 0.02


class Candidate(NamedTuple):
    """`variance` is that of one shot, on the guess with its noise."""

    variance: float
    settings: Settings
    weights: Weights
    shares: Float[np.ndarray, "settings"]


def best_weights(
    wanted: Wanted,
    settings: Settings,
    guess: Outcomes,
    noise: float,
    fixed: Weights | None = None,
    shares: np.ndarray | None = None,
    rounds: int = 25,
) -> Candidate | None:
    """None if the settings do not cover the operators. `fixed` holds the weights of two bodies."""
    observables = wanted.observables
    free = observables if fixed is None else observables.restricted(1)
    cover = Cover(observables, settings)
    target = wanted.seen_by(cover)
    count = target.diagonals.shape[-1]
    c = np.zeros_like(target.diagonals) if fixed is None else fixed.copy()
    own = c[:, : free.size]
    for _ in range(2):
        left = target.diagonals[:, : free.size] - cover.apply(free, own)
        own += cover.solve(free, left, np.ones(len(c)))
    # All that is fixed counts as one observable for each operator.
    sums = np.zeros((*c.shape[:2], free.size + count))
    sums[:, : free.size, : free.size] = np.eye(free.size)
    sums[:, free.size :, free.size :] = c[:, free.size :]
    covariances = guess.covariances(settings, sums, noise)
    amounts = np.concatenate([own, np.broadcast_to(np.eye(count), (len(c), count, count))], axis=1)
    basis = joint_basis(cover, free)
    shares = np.full(len(c), 1 / len(c)) if shares is None else shares
    for _ in range(rounds):
        of_means = covariances[:, : free.size] / shares[:, None, None]
        amounts[:, : free.size] += LeastSquares(basis, of_means[..., : free.size]).descent(
            of_means @ amounts
        )
        variances = (amounts * (covariances @ amounts)).sum(axis=(1, 2))
        shares = floored(np.sqrt(variances))
    own[:] = amounts[:, : free.size]
    missing = np.linalg.norm(
        target.probed - cover.apply(observables, c, at_probes=True), axis=(0, 1)
    )
    if (missing > _ROUNDING * np.linalg.norm(target.probed, axis=(0, 1))).any():
        return None
    return Candidate(float((variances / shares).sum()), settings, c, shares)


def floored(sizes: Float[np.ndarray, "settings"]) -> Float[np.ndarray, "settings"]:
    """Shares in these proportions, with none far below the others."""
    sizes = np.maximum(sizes, LEAST_SHARE * sizes.mean())
    return sizes / sizes.sum()
