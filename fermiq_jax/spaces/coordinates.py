"""The domain I + X² > 0, and the coordinates on it: X, ζ, σ and the two-point correlations.

The Majorana operators are γ_j = a_j + a_j† and γ_M+j = i(a_j − a_j†), and a Gaussian operator has
the covariance X_pq = (i/2)⟨[γ_p, γ_q]⟩. The matrices U₀, ζ and σ are those of Rosales-Zárate and
Drummond, "Probabilistic Q-function distributions in fermionic phase-space".
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from fermiq_jax.common.arrays import ArrayLike, Either, Numbers, as_inexact, matmul, namespace
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.matrices.library_calls import cholesky, log_determinant


def as_points(x: ArrayLike, modes: int | None = None) -> Inexact[Array, "*batch n n"]:
    """As a JAX array of checked shape."""
    x = as_inexact(x)
    if x.ndim < 2 or x.shape[-1] != x.shape[-2] or x.shape[-1] % 2 or not x.shape[-1]:
        raise InputError(f"expected matrices of shape (..., 2M, 2M), not {x.shape}")
    if modes is not None and x.shape[-1] != 2 * modes:
        raise InputError(f"{modes} modes need matrices of size {2 * modes}, not {x.shape[-1]}")
    return x


def rounding_tolerance(dtype: np.dtype) -> float:
    """How far outside the domain a point on its edge may round."""
    return 1e-10 if jnp.finfo(dtype).bits == 64 else 1e-4


def in_domain(
    x: Float[ArrayLike, "*batch n n"], tolerance: float | None = None
) -> Bool[Array, "*batch"]:
    """Whether X = −Xᵀ and I + X² > −tolerance.

    Args:
        x: Real matrices, (..., 2M, 2M).
        tolerance: By default 1e-10 in float64 and 1e-4 in float32, which admits the pure states on
            the edge. 0 tests the open domain.

    Returns:
        Booleans, (...).

    Raises:
        InputError: If the matrices are not square, or of odd size.

    >>> bool(fq.in_domain([[0, 1], [-1, 0]])), bool(fq.in_domain([[0, 1.1], [-1.1, 0]]))
    (True, False)
    """
    x = as_points(x)
    rounding = rounding_tolerance(x.dtype)
    tolerance = rounding if tolerance is None else tolerance
    factor = cholesky(_identity_like(x) * (1 + tolerance) + matmul(x, x))
    positive = jnp.all(jnp.diagonal(factor, axis1=-2, axis2=-1) > 0, axis=-1)
    return positive & jnp.all(jnp.abs(x + x.mT) <= max(tolerance, rounding), axis=(-2, -1))


def log_det(x: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """ln det(I + X²)."""
    return log_determinant(_identity_like(x) + matmul(x, x))


def correlation_parts(
    x: Inexact[Numbers, "n n *lanes"],
) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """(Re, Im) of normal − I/2, then (Re, Im) of anomalous. All are linear in X; lanes last."""
    m = len(x) // 2
    a = x[:m, :m]
    b = x[:m, m:]
    c = x[m:, :m]
    d = x[m:, m:]
    return (c - b) / 4, -(a + d) / 4, -(b + c) / 4, (d - a) / 4


def correlations_from_x(
    x: Float[ArrayLike, "*batch n n"],
) -> tuple[Complex[Array, "*batch m m"], Complex[Array, "*batch m m"]]:
    """The two-point functions of a covariance X_pq = (i/2)⟨[γ_p, γ_q]⟩.

    Args:
        x: Real antisymmetric matrices, (..., 2M, 2M).

    Returns:
        ⟨a_i† a_j⟩ and ⟨a_i a_j⟩, both complex and (..., M, M).

    Raises:
        InputError: If the matrices are not square, or of odd size.

    >>> normal, anomalous = fq.correlations_from_x([[0, 0.5], [-0.5, 0]])
    >>> float(normal[0, 0].real)
    0.25
    """
    parts = correlation_parts(jnp.moveaxis(as_points(x), (-2, -1), (0, 1)))
    a, b, c, d = (jnp.moveaxis(part, (0, 1), (-2, -1)) for part in parts)
    return lax.complex(a + _identity_like(a) / 2, b), lax.complex(c, d)


def x_from_correlations(
    normal: Inexact[ArrayLike, "*batch m m"],
    anomalous: Inexact[ArrayLike, "*batch m m"] | None = None,
) -> Float[Array, "*batch n n"]:
    """X = i U₀ ζ U₀†, with ζ = [[I − 2nᵀ, 2m], [−2m*, 2n − I]].

    Args:
        normal: n_ij = ⟨a_i† a_j⟩, (..., M, M).
        anomalous: m_ij = ⟨a_i a_j⟩, of the same shape. By default 0.

    Returns:
        The covariance X, (..., 2M, 2M).

    Raises:
        InputError: If an argument is not an array of numbers.

    >>> float(fq.x_from_correlations([[0.25]])[0, 1])
    0.5
    """
    n = as_inexact(normal)
    m = jnp.zeros_like(n) if anomalous is None else as_inexact(anomalous)
    return majorana_form(_identity_like(n) - 2 * n.mT, 2 * m)


def majorana_form(
    diagonal: Inexact[Either, "*batch m m"], pairing: Inexact[Either, "*batch m m"]
) -> Float[Either, "*batch n n"]:
    """i U₀ [[d, p], [−p*, −d*]] U₀†, for Hermitian d and antisymmetric p."""
    plus = diagonal + pairing
    minus = diagonal - pairing
    return namespace(plus).block([[-plus.imag, minus.real], [-plus.real, -minus.imag]])


def zeta_from_x(x: Float[ArrayLike, "*batch n n"]) -> Complex[Array, "*batch n n"]:
    """ζ = −i U₀† X U₀, the paper's ζ_αβ = ⟨[a_α, a_β†]⟩.

    Args:
        x: Real antisymmetric matrices, (..., 2M, 2M).

    Returns:
        Hermitian matrices of the same shape, whose eigenvalues lie in [−1, 1] inside the domain.

    Raises:
        InputError: If the matrices are not square, or of odd size.

    >>> fq.zeta_from_x([[0, 0.5], [-0.5, 0]]).real.diagonal().tolist()
    [0.5, -0.5]
    """
    n, m = correlations_from_x(x)
    identity = _identity_like(n)
    return jnp.block([[identity - 2 * n.mT, 2 * m], [-2 * m.conj(), 2 * n - identity]])


def x_from_zeta(zeta: Inexact[ArrayLike, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """X = i U₀ ζ U₀†, the inverse of `zeta_from_x`.

    Args:
        zeta: Hermitian matrices, (..., 2M, 2M).

    Returns:
        Real antisymmetric matrices of the same shape.

    Raises:
        InputError: If the matrices are not square, or of odd size.

    >>> float(fq.x_from_zeta([[0.5, 0], [0, -0.5]])[0, 1])
    0.5
    """
    zeta = as_points(zeta)
    m = zeta.shape[-1] // 2
    return majorana_form(zeta[..., :m, :m], zeta[..., :m, m:])


def sigma_from_x(x: Float[ArrayLike, "*batch n n"]) -> Complex[Array, "*batch n n"]:
    """σ = (Ī − ζ)/2 with Ī = diag(−I, I), the paper's extended covariance.

    Args:
        x: Real antisymmetric matrices, (..., 2M, 2M).

    Returns:
        Complex matrices of the same shape.

    Raises:
        InputError: If the matrices are not square, or of odd size.

    >>> fq.sigma_from_x([[0, 0.5], [-0.5, 0]]).real.diagonal().tolist()
    [-0.75, 0.75]
    """
    zeta = zeta_from_x(x)
    return (_signature_like(zeta) - zeta) / 2


def x_from_sigma(sigma: Inexact[ArrayLike, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """X of ζ = Ī − 2σ, the inverse of `sigma_from_x`.

    Args:
        sigma: Extended covariances, (..., 2M, 2M).

    Returns:
        Real antisymmetric matrices of the same shape.

    Raises:
        InputError: If the matrices are not square, or of odd size.

    >>> float(fq.x_from_sigma([[-0.75, 0], [0, 0.75]])[0, 1])
    0.5
    """
    sigma = as_points(sigma)
    return x_from_zeta(_signature_like(sigma) - 2 * sigma)


def pair_order(modes: int) -> Int[np.ndarray, "n"]:
    """The Majorana indices mode by mode: 0, M, 1, M + 1, …"""
    return np.arange(2 * modes).reshape(2, modes).T.ravel()


def majoranas_of(kept: Int[np.ndarray, "kept"], modes: int) -> Int[np.ndarray, "2*kept"]:
    """The Majorana indices of some modes, in block order."""
    return np.concatenate([kept, modes + kept]).astype(np.int32)


def from_interleaved(a: Inexact[ArrayLike, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """Pᵀ a P, where OpenFermion's Majoranas γ′ = Pγ are γ′_2j = γ_j and γ′_2j+1 = −γ_M+j.

    Args:
        a: A covariance or a rotation in OpenFermion's Majoranas, (..., 2M, 2M).

    Returns:
        The same in fermiq's block order.

    Raises:
        InputError: If the matrices are not square, or of odd size.

    >>> float(fq.from_interleaved([[0, -1], [1, 0]])[0, 1])
    1.0
    """
    a = as_points(a)
    order, signs = _interleaving(a)
    back = np.argsort(order)
    return (a * signs)[..., back, :][..., back]


def to_interleaved(a: Inexact[ArrayLike, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """P a Pᵀ, the inverse of `from_interleaved`.

    Args:
        a: A covariance or a rotation in block order, (..., 2M, 2M).

    Returns:
        The same in OpenFermion's Majoranas.

    Raises:
        InputError: If the matrices are not square, or of odd size.

    >>> float(fq.to_interleaved([[0, 1], [-1, 0]])[0, 1])
    -1.0
    """
    a = as_points(a)
    order, signs = _interleaving(a)
    return a[..., order, :][..., order] * signs


def _interleaving(a: Array) -> tuple[np.ndarray, np.ndarray]:
    sign = np.resize(np.array([1, -1], a.dtype), a.shape[-1])
    return pair_order(a.shape[-1] // 2), np.broadcast_to(np.outer(sign, sign), a.shape)


def _identity_like(a: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)


def _signature_like(a: Array) -> Numbers:
    return np.broadcast_to(np.diag(np.repeat([-1, 1], a.shape[-1] // 2)).astype(a.dtype), a.shape)
