"""Generalised least squares on the means of the diagonal observables, where settings overlap.

The means are f̄_t = Q_t g + noise of precision W_t. Both the best weights and the χ² of the
settings come from the normal matrix N = Σ Q_tᵀ W_t Q_t.
"""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from fermiq_jax.experiment.chosen.cover import Cover, Weights
from fermiq_jax.experiment.features.features import DiagonalObservables

Matrices = Float[np.ndarray, "settings observables observables"]


def joint_basis(
    cover: Cover, observables: DiagonalObservables
) -> Float[np.ndarray, "settings observables rank"]:
    """The Q of all these blocks."""
    bases = [cover.span(observables, block).basis for block in observables.blocks]
    joint = np.zeros((len(cover.settings), observables.size, sum(q.shape[-1] for q in bases)))
    start = 0
    for q, place in zip(bases, observables.places.values(), strict=True):
        joint[:, place, start : start + q.shape[-1]] = q
        start += q.shape[-1]
    return joint


class LeastSquares:
    """For the basis Q, and the covariance of each setting's means."""

    def __init__(
        self, basis: Float[np.ndarray, "settings observables rank"], covariances: Matrices
    ) -> None:
        self.whitener = np.linalg.inv(np.linalg.cholesky(covariances))
        self.rows = self.whitener @ basis
        flat = self.rows.reshape(-1, basis.shape[-1])
        self.factor = linalg.cholesky(flat.T @ flat, lower=True)

    def residuals(self, means: Weights) -> Weights:
        """What no moments can explain of these means, whitened."""
        white = self.whitener @ means
        flat = self.rows.reshape(-1, len(self.factor))
        # The second pass takes out the rounding of the normal equations.
        for _ in range(2):
            along = flat.T @ white.reshape(len(flat), -1)
            white = white - (flat @ linalg.cho_solve((self.factor, True), along)).reshape(
                white.shape
            )
        return white

    def descent(self, slopes: Weights) -> Weights:
        """The d of least dᵀ W⁻¹ d + 2 dᵀ slopes among those that change no operator."""
        return -self.whitener.mT @ self.residuals(slopes)

    def freedoms(self) -> Matrices:
        """Each setting's own block of the projector onto the residuals."""
        flat = self.rows.reshape(-1, len(self.factor))
        fitted = linalg.solve_triangular(self.factor, flat.T, lower=True).T.reshape(self.rows.shape)
        return np.eye(fitted.shape[1]) - fitted @ fitted.mT
