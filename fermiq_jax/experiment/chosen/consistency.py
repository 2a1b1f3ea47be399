"""Whether settings agree on the moments that several of them measure.

With the measured means f̄_t = A_t g + noise, χ² = min_g Σ_t n_t (f̄_t − A_t g)ᵀ C_t⁻¹ (f̄_t − A_t
g). The covariances C_t come from the same n_t shots, so the p-value is that of Hotelling's T².
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from fermiq_jax.experiment.chosen.least_squares import LeastSquares
from fermiq_jax.experiment.chosen.summaries import Summary

POOR = 1e-3
# So many shots of the uniform distribution stand for the outcomes that were never seen.
_UNSEEN_SHOTS = 3
_MOST_NAMED = 3
_SUSPECT = 0.02
_MOST_REFITS = 8

# It gives what `Readout.response` does.
Response = Callable[[], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]


class Consistency(NamedTuple):
    """The residual χ² = Σ_t r_tᵀ (C_t / n_t)⁻¹ r_t of the diagonal observables' means.

    Args:
        chi2: On ideal shots it is near `dof`.
        dof: The number of diagonal observables beyond those that the moments fix.
        p_value: The probability of so large a χ², allowing for covariances that come from the
            shots.
        by_setting: Each setting's part of `chi2`.
        expected: The part that chance would give it.
    """

    chi2: float
    dof: int
    p_value: float
    by_setting: tuple[float, ...] = ()
    expected: tuple[float, ...] = ()

    def __str__(self) -> str:
        return f"χ² {self.chi2:.1f} on {self.dof}"

    def doubts(self) -> list[str]:
        """The warning that a poor one needs."""
        if self.p_value >= POOR:
            return []
        excess = np.subtract(self.by_setting, self.expected)
        worst = [t for t in np.argsort(-excess)[:_MOST_NAMED] if excess[t] > excess.max() / 4]
        named = ", ".join(f"{t} ({self.by_setting[t]:.0f})" for t in worst)
        return [
            f"the settings disagree: {self} degrees of freedom, p = {self.p_value:.1g}. Most of it "
            f"is in setting {named}, counted from 0. Gate noise, drift or a wrong order of qubits "
            "may cause this, and the error bar does not hold that bias"
        ]


def consistency_of(
    basis: np.ndarray, seen: Summary, live: np.ndarray, count: int, calibration: Response | None
) -> Consistency | None:
    """The χ² of the `live` ones among `count` settings, or None if none overlap."""
    settings, size, rank = basis.shape
    if settings * size == rank:
        return None
    shots = seen.shots[:, None, None]
    scatter = seen.covariances[:, :size, :size]
    covariances = (shots * scatter + _UNSEEN_SHOTS * np.eye(size)) / (shots + _UNSEEN_SHOTS)
    found = _tested(LeastSquares(basis, covariances / shots), seen, live, count, calibration)
    if found.p_value >= _SUSPECT:
        return found
    # An outcome that came less often than it should also lowers its own variance, which inflates
    # χ². So a poor one must stand with a few more shots of every outcome.
    unseen = _UNSEEN_SHOTS * size
    covariances = scatter + unseen / (shots + unseen) * np.eye(size)
    again = _tested(LeastSquares(basis, covariances / shots), seen, live, count, calibration)
    return max(found, again, key=lambda test: (test.p_value, -test.chi2))


def _tested(
    fit: LeastSquares, seen: Summary, live: np.ndarray, count: int, calibration: Response | None
) -> Consistency:
    settings, size, rank = fit.rows.shape
    dof = settings * size - rank
    residuals = fit.residuals(seen.means[:, :size, None])[..., 0]
    penalty = 0.0
    if calibration is not None:
        residuals, penalty = _with_the_readout_refitted(fit, residuals, calibration)
    own = fit.freedoms()
    parts = np.zeros((2, count))
    parts[0, live] = (residuals**2).sum(axis=1)
    parts[1, live] = np.trace(own, axis1=1, axis2=2)
    parts[0] += penalty * parts[1] / dof
    chi2 = float(parts[0].sum())
    # Hotelling's T², with the degrees of freedom of Krishnamoorthy and Yu (2004).
    scatter = ((own**2).sum(axis=(1, 2)) + parts[1, live] ** 2) / (seen.shots + _UNSEEN_SHOTS - 1)
    nu = max(dof * (dof + 1) / scatter.sum(), dof)
    p_value = special.fdtrc(dof, nu - dof + 1, chi2 * (nu - dof + 1) / (nu * dof))
    return Consistency(chi2, dof, float(p_value), *map(tuple, parts.tolist()))


def _with_the_readout_refitted(
    fit: LeastSquares, residuals: np.ndarray, calibration: Response
) -> tuple[np.ndarray, float]:
    """The least |r(z)|² + |z|², where z moves each readout error by so many standard errors.

    It takes Gauss-Newton steps with the slopes at z = 0, and returns r(z) and |z|².
    """
    slopes, change = calibration()
    slopes = fit.residuals(np.moveaxis(slopes, 0, -1)).reshape(residuals.size, -1)
    normal = slopes.T @ slopes + np.eye(slopes.shape[1])
    z = np.zeros(len(normal))
    best = residuals
    for _ in range(_MOST_REFITS):
        step = np.linalg.solve(normal, slopes.T @ best.ravel() + z)
        moved = residuals + fit.residuals(change(z - step)[..., None])[..., 0]
        gain = (best**2).sum() + z @ z - (moved**2).sum() - (z - step) @ (z - step)
        if gain > 0:
            best, z = moved, z - step
        if not gain > 0.5:
            break
    return best, float(z @ z)
