"""The distribution of the squared eigenvalues x_j = ζ_j², for any k and s, solved on the host.

It is a β = 2 ensemble of weight x^−½ (1 − x)^k e^(−sx/2). Everything follows from its orthogonal
polynomials. They are found by Stieltjes' procedure on a double-exponential grid in
y = ln(x / (1 − x)), where the trapezoidal rule converges geometrically for every k > −1.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

_GRID = 2**16


@dataclass(frozen=True)
class RadialDistribution:
    """Polynomials in t, which is x or 1 − x, whichever is small where the distribution lives.

    Orthonormal ones obey couplings[j] p_{j+1} = (t − centres[j]) p_j − couplings[j−1] p_{j−1}.
    """

    mirrored: bool
    centres: Float[np.ndarray, "m"]
    couplings: Float[np.ndarray, "m"]
    log_mass: float
    logits: Float[np.ndarray, "grid"]
    shares: Float[np.ndarray, "grid"]

    @property
    def log_integral(self) -> float:
        """ln ∫ Δ²(x) ∏ weight(x_j) dx = ln M! ∏ h_j."""
        modes = len(self.centres)
        log_norms = self.log_mass + 2 * np.cumsum(np.log(np.append(1, self.couplings[:-1])))
        return math.lgamma(modes + 1) + float(log_norms.sum())

    @functools.cached_property
    def log_moment_factors(self) -> Float[np.ndarray, "m+1"]:
        """ln λ_r for r = 0 … M, from the elementary symmetric functions of the zeros of P_M."""
        modes = len(self.centres)
        zeros = np.linalg.eigvalsh(np.diag(self.centres) + np.diag(self.couplings[:-1], -1))
        symmetric = np.append(0, np.full(modes, -np.inf))
        for log_zero in np.log1p(-zeros) if self.mirrored else np.log(zeros):
            symmetric[1:] = np.logaddexp(symmetric[1:], symmetric[:-1] + log_zero)
        return symmetric - [math.log(math.comb(2 * modes, 2 * r)) for r in range(modes + 1)]

    def quantiles(self, scores: Float[np.ndarray, "knots"]) -> Float[np.ndarray, "knots"]:
        """The logit of one eigenvalue's quantiles, at the given normal scores."""
        from scipy import special

        below = np.cumsum(self.shares) - self.shares / 2
        above = np.cumsum(self.shares[::-1])[::-1] - self.shares / 2
        tail = special.ndtri(np.minimum(below, above))
        kept = tail > -7
        return np.interp(scores, np.where(below < above, tail, -tail)[kept], self.logits[kept])

    def share_below(self, zeta: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The probability that an eigenvalue has |ζ_j| < zeta."""
        grid = np.exp(-np.logaddexp(0, -self.logits) / 2)
        return np.interp(zeta, grid, np.cumsum(self.shares) - self.shares / 2, right=1)


@functools.lru_cache(maxsize=32)
def radial_distribution(modes: int, k: float, s: float) -> RadialDistribution:
    """By Stieltjes' procedure, for the first M polynomials."""
    reach = np.arcsinh([-100.0, 60 + 50 / (k + 1)])
    nodes, spacing = np.linspace(reach[0], reach[1], _GRID, retstep=True)
    logits = np.sinh(nodes)
    log_x = -np.logaddexp(0, -logits)
    log_rest = -np.logaddexp(0, logits)
    log_weight = log_x / 2 + (k + 1) * log_rest - s * np.exp(log_x) / 2
    log_weight += np.log(np.cosh(nodes) * spacing)
    peak = log_weight.max()
    current = np.exp((log_weight - peak) / 2)
    mass = current @ current
    current /= math.sqrt(mass)
    mirrored = bool(current**2 @ np.exp(log_x) > 0.5)
    t = np.exp(log_rest if mirrored else log_x)

    centres = np.zeros(modes)
    couplings = np.zeros(modes)
    previous = np.zeros(_GRID)
    shares = np.zeros(_GRID)
    for j in range(modes):
        shares += current**2 / modes
        centres[j] = current**2 @ t
        following = (t - centres[j]) * current - couplings[j - 1] * previous
        couplings[j] = np.linalg.norm(following)
        previous = current
        current = following / couplings[j]
    return RadialDistribution(mirrored, centres, couplings, peak + math.log(mass), logits, shares)
