"""The constants of the phase space, as natural logarithms in double precision.

The measure, the volume 𝒱 and the normalisation 𝒩 are those of Rosales-Zárate and Drummond,
"Probabilistic Q-function distributions in fermionic phase-space", called "the paper" below. The
factors λ_r extend its moment formula to every order.
"""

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

    Args:
        dimension: m.
        k: The power, above −1.

    Returns:
        The logarithm.

    The unit disc has area π:

    >>> round(float(np.exp(fq.closed_forms.log_ball(2))), 4)
    3.1416
    """
    return dimension / 2 * log(pi) - _log_rising(k + 1, dimension / 2)


def log_measure(modes: int) -> float:
    """ln(dμ/dX) = M(M − ½) ln 2, between the paper's measure and the entries X_pq with p < q.

    Args:
        modes: M.

    Returns:
        The logarithm.

    One mode is the interval −1 < X_01 < 1, so its volume is 2 dμ/dX = 2√2:

    >>> round(2 * float(np.exp(fq.closed_forms.log_measure(1))), 4)
    2.8284
    """
    return modes * (modes - 0.5) * log(2)


def log_zeta_measure(modes: int) -> float:
    """ln(dμ/dζ) = 2M(M − ¾) ln 2, between the paper's measure and the independent entries of ζ.

    Args:
        modes: M.

    Returns:
        The logarithm.

    For one mode ζ is X_01 itself:

    >>> fq.closed_forms.log_zeta_measure(1) == fq.closed_forms.log_measure(1)
    True
    """
    return 2 * modes * (modes - 0.75) * log(2)


def log_gaussian_integral(modes: int) -> float:
    """ln G_M, with G_M = ∫ exp(Tr X²/4) dμ = (4π)^(M(M − ½)) over all antisymmetric X.

    Args:
        modes: M.

    Returns:
        The logarithm.

    With a large s, X does not feel the edge of the domain:
    >>> free = fq.closed_forms.log_gaussian_integral(1) - np.log(400) / 2
    >>> round(float(free), 4), round(fq.PhaseSpace(1, s=400).log_mass, 4)
    (-1.7302, -1.7302)
    """
    return modes * (modes - 0.5) * log(4 * pi)


def log_angular_volume(modes: int) -> float:
    """ln C_R, with C_R = (2π)^(M(M − ½)) / ∏_j j! Γ(j − ½): the integral over the frames of X.

    Args:
        modes: M.

    Returns:
        The logarithm.

    One mode has no frame to rotate, so only the measure is left:

    >>> round(fq.closed_forms.log_angular_volume(1) - fq.closed_forms.log_measure(1), 9) == 0
    True
    """
    factorials = fsum(lgamma(j + 1) + lgamma(j - 0.5) for j in range(1, modes + 1))
    return modes * (modes - 0.5) * log(2 * pi) - factorials


def log_normalization(modes: int, k: float = 0.0) -> float:
    """ln 𝒩 at s = 0, with 𝒩 = 2^−M (2π)^(M(M − ½)) ∏_j Γ(k + j) / Γ(k + M + j − ½).

    Args:
        modes: M.
        k: The power of the determinant in S, above −1. A larger one takes weight from the edge.

    Returns:
        The logarithm. For s ≠ 0, use `PhaseSpace.log_normalization`.

    >>> [round(fq.closed_forms.log_normalization(2, k), 2) for k in (0, 1, 10)]
    [2.64, 1.17, -3.26]
    """
    ratios = -fsum(_log_rising(k + j, modes - 0.5) for j in range(1, modes + 1))
    return modes * (modes - 0.5) * log(2 * pi) - modes * log(2) + ratios


def log_volume(modes: int) -> float:
    """ln 𝒱, with 𝒱 = ∫ dμ over the domain = 2^M 𝒩 at k = s = 0.

    Args:
        modes: M.

    Returns:
        The logarithm.

    The volume peaks at five modes:

    >>> [round(float(np.exp(fq.closed_forms.log_volume(m)))) for m in (3, 4, 5, 6)]
    [958, 5468, 5552, 622]
    """
    return log_normalization(modes) + modes * log(2)


def log_cube_volume(modes: int) -> float:
    """ln ∫ dμ over the cube |X_pq| < 1, which is 2^(M(2M − 1)) dμ/dX.

    Args:
        modes: M.

    Returns:
        The logarithm.

    The share of the cube that rejection accepts:

    >>> forms = fq.closed_forms
    >>> [f"{np.exp(forms.log_volume(m) - forms.log_cube_volume(m)):.1e}" for m in (2, 3, 4)]
    ['1.1e-01', '1.6e-04', '1.2e-09']
    """
    return modes * (2 * modes - 1) * log(2) + log_measure(modes)


def log_moment_factor(size: float, order: int) -> float:
    """ln λ_r, with λ_r = ∏_{i ≤ r} (2i − 1) / (2N − 2i + 1), for N = `size` and r = `order`.

    Args:
        size: N, which is 2M + k, or M in the pure space.
        order: r, for strings of 2r Majoranas.

    Returns:
        The logarithm.

    At k = 0, 1/λ_1 is 4M − 1, which is twice the paper's C_M:

    >>> round(float(np.exp(-fq.closed_forms.log_moment_factor(2 * 3, 1))))
    11
    """
    return fsum(log((2 * i - 1) / (2 * size - 2 * i + 1)) for i in range(1, order + 1))
