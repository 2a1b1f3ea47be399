"""Whether settings agree on the moments that several of them measure."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fermiq_jax.experiment.chosen.least_squares import LeastSquares
from fermiq_jax.experiment.chosen.summaries import Summary

POOR = 1e-3
# So many shots of the uniform law stand for the outcomes that were never seen.
_UNSEEN_SHOTS = 3
_MOST_NAMED = 3


class Consistency(NamedTuple):
    """The residual χ² = Σ_t r_tᵀ (C_t / n_t)⁻¹ r_t of the features' means.

    Args:
        chi2: On ideal shots it is near `dof`.
        dof: The number of features beyond those that the moments fix.
        p_value: The chance of so large a χ², allowing for covariances that come from the shots.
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
    basis: np.ndarray, seen: Summary, live: np.ndarray, count: int
) -> Consistency | None:
    """From the first features of the `live` ones among `count` settings. None if none overlap."""
    settings, size, rank = basis.shape
    dof = settings * size - rank
    if not dof:
        return None
    shots = seen.shots[:, None, None]
    prior = _UNSEEN_SHOTS * np.eye(size)
    covariances = (shots * seen.covariances[:, :size, :size] + prior) / (shots + _UNSEEN_SHOTS)
    fit = LeastSquares(basis, covariances / shots)
    parts = np.zeros((2, count))
    own = fit.freedoms()
    parts[0, live] = (fit.residuals(seen.means[:, :size, None]) ** 2).sum(axis=(1, 2))
    parts[1, live] = np.trace(own, axis1=1, axis2=2)
    chi2 = float(parts[0].sum())
    # Hotelling's law, with the degrees of freedom of Krishnamoorthy and Yu (2004).
    scatter = ((own**2).sum(axis=(1, 2)) + parts[1, live] ** 2) / (seen.shots + _UNSEEN_SHOTS - 1)
    nu = max(dof * (dof + 1) / scatter.sum(), dof)
    p_value = special.fdtrc(dof, nu - dof + 1, chi2 * (nu - dof + 1) / (nu * dof))
    return Consistency(chi2, dof, float(p_value), *map(tuple, parts.tolist()))
