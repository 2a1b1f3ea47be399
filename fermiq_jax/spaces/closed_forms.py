"""The paper's constants, as natural logarithms in double precision."""

from math import fsum, lgamma, log, log1p, pi


def _log_rising(start: float, steps: float) -> float:
    """ln Γ(start + steps) / Γ(start). For a large start the two logarithms would lose digits."""
    if start < 1e3:
        return lgamma(start + steps) - lgamma(start)
    end = start + steps
    tail = (1 / end - 1 / start) / 12 - (end**-3 - start**-3) / 360
    return (start - 0.5) * log1p(steps / start) + steps * (log(end) - 1) + tail


def log_ball(dimension: int, k: float = 0.0) -> float:
    """ln ∫ (1 − |v|²)^k dv over the unit ball, which is π^(m/2) Γ(k + 1) / Γ(k + 1 + m/2).

    >>> round(fq.closed_forms.log_ball(2), 4)
    1.1447
    """
    return dimension / 2 * log(pi) - _log_rising(k + 1, dimension / 2)


def log_measure(modes: int) -> float:
    """ln(dμ/dX) = M(M − ½) ln 2.

    >>> round(fq.closed_forms.log_measure(1), 4)
    0.3466
    """
    return modes * (modes - 0.5) * log(2)


def log_zeta_measure(modes: int) -> float:
    """ln(dμ/dζ) = 2M(M − ¾) ln 2.

    >>> round(fq.closed_forms.log_zeta_measure(2), 4)
    3.4657
    """
    return 2 * modes * (modes - 0.75) * log(2)


def log_gaussian_integral(modes: int) -> float:
    """ln G_M, with G_M = ∫ exp(Tr X²/4) dμ = (4π)^(M(M − ½)) over all antisymmetric X.

    >>> round(fq.closed_forms.log_gaussian_integral(1), 4)
    1.2655
    """
    return modes * (modes - 0.5) * log(4 * pi)


def log_angular_volume(modes: int) -> float:
    """ln C_R, with C_R = (2π)^(M(M − ½)) / ∏_j j! Γ(j − ½).

    >>> round(fq.closed_forms.log_angular_volume(1), 4)
    0.3466
    """
    factorials = fsum(lgamma(j + 1) + lgamma(j - 0.5) for j in range(1, modes + 1))
    return modes * (modes - 0.5) * log(2 * pi) - factorials


def log_normalization(modes: int, k: float = 0.0) -> float:
    """ln 𝒩 at s = 0, with 𝒩 = 2^−M (2π)^(M(M − ½)) ∏_j Γ(k + j) / Γ(k + M + j − ½).

    >>> round(fq.closed_forms.log_normalization(1), 4)
    0.3466
    """
    ratios = -fsum(_log_rising(k + j, modes - 0.5) for j in range(1, modes + 1))
    return modes * (modes - 0.5) * log(2 * pi) - modes * log(2) + ratios


def log_volume(modes: int) -> float:
    """ln 𝒱, with 𝒱 = ∫ dμ over the domain = 2^M 𝒩 at k = s = 0.

    >>> round(fq.closed_forms.log_volume(3), 4)
    6.8647
    """
    return log_normalization(modes) + modes * log(2)


def log_cube_volume(modes: int) -> float:
    """ln ∫ dμ over the cube |X_pq| < 1, which is 2^(M(2M − 1)) dμ/dX.

    >>> round(fq.closed_forms.log_cube_volume(1), 4)
    1.0397
    """
    return modes * (2 * modes - 1) * log(2) + log_measure(modes)


def log_moment_factor(size: float, order: int) -> float:
    """ln λ_r, with λ_r = ∏_{i ≤ r} (2i − 1) / (2N − 2i + 1), for N = `size` and r = `order`.

    >>> round(fq.closed_forms.log_moment_factor(2, 1), 4)
    -1.0986
    """
    return fsum(log((2 * i - 1) / (2 * size - 2 * i + 1)) for i in range(1, order + 1))
