"""The moment formula of the Slater space, in P_ij = Σ_a conj(φ_ia) φ_ja of each species.

In a point's own orbitals, the estimate of the k-RDM is diagonal (Low, arXiv 2208.08964). The
estimators here use T = P − (N/L) I, and leave out their means at infinite temperature, so that
weights put no noise on constants.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from fermiq_jax.common.arrays import einsum, total
from fermiq_jax.engine.observable import Observable
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.slater import SlaterSpace

_LARGEST_UNROLLED = 8


class PairFactors(NamedTuple):
    """⟨a†_p a†_q a_r a_s⟩ = F[ps, qr] − F[pr, qs], where F[a, b] is the mean of

    both T_a T_b + one T_a δ_b + oneᵀ δ_a T_b + (neither + mixed) δ_a δ_b.

    Each factor is (M, M), by the spins of the modes that a and b begin with.
    """

    both: Float[np.ndarray, "m m"]
    one: Float[np.ndarray, "m m"]
    neither: Float[np.ndarray, "m m"]
    mixed: Float[np.ndarray, "m m"]


class OnProjectors(Observable):
    """An observable that is a polynomial in the T of each species."""

    space: SlaterSpace = eqx.field(static=True)

    @property
    def floats(self) -> int:
        return 2 * self.space.modes * self.space.orbitals

    @property
    def fillings(self) -> Float[np.ndarray, "m"]:
        return np.tile(self.space.counts, self.space.orbitals) / self.space.orbitals

    @property
    def same_spin(self) -> Bool[np.ndarray, "m m"]:
        spin = np.arange(self.space.modes) % len(self.space.counts)
        return np.equal.outer(spin, spin)

    @property
    def places(self) -> Int[np.ndarray, "m m"]:
        """Where entry (p, q) stands in `packed`, if the two have one spin."""
        orbital, spin = np.divmod(np.arange(self.space.modes), len(self.space.counts))
        return (spin * self.space.orbitals + orbital)[:, None] * self.space.orbitals + orbital

    def packed(self, x: Complex[Array, "m n lanes"], tile: Tile) -> Float[Array, "entries lanes"]:
        """Re T + Im T of each species, end to end. T is Hermitian, so nothing is lost."""
        size = self.space.orbitals
        blocks = []
        for phi in self.space.species(x):
            a = phi.real
            b = phi.imag
            if (count := phi.shape[1]) in (0, size):
                blocks.append(jnp.zeros((size, size, tile.lanes), a.dtype))
                continue
            left = jnp.concatenate([a, b], axis=1)
            right = jnp.concatenate([a + b, b - a], axis=1)
            left, right = tile.stage(lambda *pair: pair, left, right)
            if count <= _LARGEST_UNROLLED:
                p = total(left[:, None, j] * right[None, :, j] for j in range(2 * count))
            else:
                p = einsum("ial,jal->ijl", left, right)
            blocks.append(p - (count / size * np.eye(size, dtype=a.dtype))[..., None])
        return tile.stage(lambda: jnp.concatenate(blocks).reshape(-1, tile.lanes))

    def parts(self, x: Complex[Array, "m n lanes"], tile: Tile) -> tuple[Array, Array]:
        """Re T and Im T, each in the order of `packed`."""
        size = self.space.orbitals
        t = self.packed(x, tile).reshape(-1, size, size, tile.lanes)
        real = (t + t.swapaxes(1, 2)) / 2
        imag = (t - t.swapaxes(1, 2)) / 2
        return tile.stage(lambda: (real.reshape(-1, tile.lanes), imag.reshape(-1, tile.lanes)))

    @property
    def pair_factors(self) -> PairFactors:
        size = self.space.orbitals
        nu = self.fillings[:, None]
        counts = np.tile(self.space.counts, size).tolist()
        c0, c1, c2 = np.array([minor_factors(size, n, 2) for n in counts]).T[..., None]
        mixed = np.array([[mixed_diagonal(size, n, 2)] for n in counts])
        own = c2, c2 * nu + c1, (c2 * nu + 2 * c1) * nu + c0 - mixed, mixed
        across = (size + 1.0) ** 2, (size + 1) * nu.T, 0, nu * nu.T
        return PairFactors(
            *(np.where(self.same_spin, *pair) for pair in zip(own, across, strict=True))
        )


def minor_factors(orbitals: int, count: int, order: int) -> list[float]:
    """The estimate of a k-RDM is Σ_j c_j (the determinants with j columns of P and k − j of I)."""
    if order > count or count == orbitals:
        return [mixed_diagonal(orbitals, count, order), *[0.0] * order]
    levels = [
        (-1) ** (order + s)
        * math.comb(count - s, order - s)
        * math.comb(orbitals - count + s, s)
        / math.comb(order, s)
        for s in range(order + 1)
    ]
    return [float(np.diff(levels, j)[0]) for j in range(order + 1)]


def mixed_diagonal(orbitals: int, count: int, order: int) -> float:
    """The probability that so many given orbitals are filled, at infinite temperature."""
    return math.comb(count, order) / math.comb(orbitals, order) if order <= count else 0.0
