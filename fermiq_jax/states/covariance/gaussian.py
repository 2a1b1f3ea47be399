"""Gaussian states: thermal and ground states of quadratic Hamiltonians.

Such a state is a Gaussian operator Λ(X′), and is fixed by its covariance X′_pq = (i/2)⟨[γ_p, γ_q]⟩.
Its weight at a point is w(X) = 2^M Tr[Λ(X′) Λ(X)] = √det(I − X′X), and its moments follow by Wick's
theorem.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import (
    ArrayLike,
    Scalar,
    as_inexact,
    concrete,
    matmul,
    on_host_if_known,
    to_device,
    unchecked,
)
from fermiq_jax.errors import InputError
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.matrices.library_calls import log_determinant
from fermiq_jax.operators.hamiltonians import QuadraticHamiltonian, known_majorana_matrix
from fermiq_jax.spaces.coordinates import as_points, majorana_form, majoranas_of
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.as_vector import as_vector
from fermiq_jax.states.covariance.kernels import (
    GaussianSampler,
    gaussian_weigher,
    minors,
    pfaffian_weight,
    wick_rdm2,
)
from fermiq_jax.states.covariance.quasiparticles import eigenstate_covariance
from fermiq_jax.states.covariance.statistics import counting_statistics, gaussian_weight_variance
from fermiq_jax.states.covariance.thermal import thermal_covariance, thermal_on_host
from fermiq_jax.states.slater.in_sector import as_determinant
from fermiq_jax.states.state import LARGEST_PLAIN_WEIGHT, QSampler, State, Weigher

if TYPE_CHECKING:
    from fermiq_jax.dynamics.motion import Evolution

_EDGE_TOLERANCE = 1e-4
_LARGEST_COUNTED = 48


class GaussianState(State):
    """ρ = Λ(X′), whose weight is w(X) = √det(I − X′X).

    Args:
        covariance: The real antisymmetric X′_pq = (i/2)⟨[γ_p, γ_q]⟩, (2M, 2M).

    Raises:
        InputError: If X′ lies outside the closed domain by more than 1e-4.

    >>> fq.GaussianState([[0, 0.5], [-0.5, 0]]).occupations.tolist()
    [0.25]
    """

    covariance: Float[Array, "n n"]

    def __init__(self, covariance: ArrayLike) -> None:
        self.covariance = to_device(checked_covariance(covariance, "covariance"))

    @classmethod
    def thermal(cls, hamiltonian: QuadraticHamiltonian, beta: ArrayLike = math.inf) -> Self:
        """ρ ∝ exp(−βH), so that ζ = tanh(β H_BdG / 2). It is differentiable at any spectrum.

        Args:
            hamiltonian: A `QuadraticHamiltonian`.
            beta: The inverse temperature. At inf, zero modes are half filled, with a warning.

        Returns:
            The thermal state, or by default the ground state.

        Raises:
            InputError: If H interacts, or β is not real.

        >>> state = fq.GaussianState.thermal(fq.QuadraticHamiltonian([[1.0]]), beta=1.0)
        >>> round(float(state.occupations[0]), 4)
        0.2689
        """
        if not isinstance(hamiltonian, QuadraticHamiltonian):
            expected = "a QuadraticHamiltonian (for interactions, use fq.solve)"
            raise foreign.refusal(hamiltonian, expected, "hamiltonian")
        limits.require(hamiltonian.modes, limits.MODES, "the number of modes of a state")
        known = concrete(beta, "beta")
        if known is not None and (np.iscomplexobj(known) or np.isnan(known).any()):
            raise InputError("beta must be a real number, or inf for the ground state", "beta")
        if (given := known_majorana_matrix(hamiltonian)) is None:
            a = hamiltonian.majorana_matrix
            return cls.unchecked(thermal_covariance(a, as_inexact(beta).astype(a.dtype)))
        x = thermal_on_host(*given, as_inexact(beta) if known is None else known + 0.0)
        return cls.unchecked(to_device(x))

    @classmethod
    def eigenstate(
        cls,
        hamiltonian: QuadraticHamiltonian,
        filled: Sequence[int] | None = None,
        parity: int | None = None,
    ) -> Self:
        """The pure state ∏_k b_k† |ground⟩ of H = E_0 + Σ ε_k b_k† b_k, where ε_0 ≤ ε_1 ≤ …

        Args:
            hamiltonian: A `QuadraticHamiltonian` whose values are known, so not traced.
            filled: The numbers k of the filled quasiparticles. If ε_0 = 0, the even one of the two
                ground states counts as empty.
            parity: 1 or −1. Alone, it gives the lowest eigenstate of that parity.

        Returns:
            The eigenstate. A warning says if others have its energy and its name.

        Raises:
            InputError: If `filled` and `parity` contradict each other, or H is traced.

        >>> chain = fq.models.kitaev(4, pairing=1)
        >>> round(float(fq.exact.parity(fq.GaussianState.eigenstate(chain, parity=-1))))
        -1
        """
        if not isinstance(hamiltonian, QuadraticHamiltonian):
            raise foreign.refusal(hamiltonian, "a QuadraticHamiltonian", "hamiltonian")
        limits.require(hamiltonian.modes, limits.MODES, "the number of modes of a state")
        given = known_majorana_matrix(hamiltonian)
        if given is None or given[0].ndim != 2:
            raise InputError(
                "an eigenstate needs one Hamiltonian, outside jit and grad", "hamiltonian"
            )
        return cls.unchecked(to_device(eigenstate_covariance(*given, filled, parity)))

    @classmethod
    def from_correlations(cls, normal: ArrayLike, anomalous: ArrayLike | None = None) -> Self:
        """The Gaussian state with the given two-point functions.

        Args:
            normal: ⟨a_i† a_j⟩, Hermitian and (M, M).
            anomalous: ⟨a_i a_j⟩, antisymmetric and (M, M). By default 0.

        Returns:
            The state.

        Raises:
            InputError: If they lack their symmetry, or belong to no state.

        One particle shared by two modes is a pure state:

        >>> shared = fq.GaussianState.from_correlations([[0.5, 0.5], [0.5, 0.5]])
        >>> round(float(fq.exact.purity(shared)), 4)
        1.0
        """
        normal = checks.hermitian(normal, "normal")
        if anomalous is not None:
            anomalous = checks.antisymmetric(anomalous, "anomalous", normal.shape[-1])
        return cls.unchecked(
            to_device(checked_covariance(_from_parts(normal, anomalous), "normal"))
        )

    @classmethod
    def from_occupations(cls, n: ArrayLike) -> Self:
        """Independent modes, with X′[j, M+j] = 1 − 2n_j.

        Args:
            n: The occupations ⟨n_j⟩, (M,).

        Returns:
            The product state.

        Raises:
            InputError: If an occupation is not from 0 to 1.

        >>> fq.GaussianState.from_occupations([0.25]).covariance[0, 1].item()
        0.5
        """
        n = checks.real_numbers(n, "n", axes=1)
        n = n.reshape(n.shape or 1)
        if not n.size:
            raise InputError("n must list one real occupation for each mode", "n")
        limits.require(n.shape[-1], limits.MODES, "the number of modes", "n")
        if isinstance(n, np.ndarray) and np.abs(2 * n - 1).max() > 1 + 1e-6:
            raise InputError("each occupation in n must be from 0 to 1", "n")
        return cls.unchecked(to_device(_from_parts(n[..., None] * _identity(n[..., None]), None)))

    @classmethod
    def infinite_temperature(cls, modes: int) -> Self:
        """ρ = I / 2^M, for which X′ = 0 and w = 1.

        Args:
            modes: M.

        Returns:
            The state whose Q is the reference distribution.

        Raises:
            InputError: If `modes` is not a whole number from 1 to 512.

        >>> fq.GaussianState.infinite_temperature(2).occupations.tolist()
        [0.5, 0.5]
        """
        modes = whole_number(modes, "modes")
        limits.require(modes, limits.MODES, "the number of modes", "modes")
        return cls.unchecked(to_device(np.zeros((2 * modes, 2 * modes))))

    @classmethod
    def unchecked(cls, covariance: Array) -> Self:
        return unchecked(cls, covariance=covariance)

    @property
    def modes(self) -> int:
        """M."""
        return self.covariance.shape[-1] // 2

    def log_weight(self, x: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch"]:
        """ln w = ½ ln det(I − X′X), which cannot overflow."""
        covariance, x = jnp.broadcast_arrays(self.covariance, as_points(x, self.modes))
        identity = jnp.broadcast_to(jnp.eye(2 * self.modes, dtype=x.dtype), x.shape)
        return log_determinant(identity - matmul(covariance, x)) / 2

    def smooth_weight(self, x: Array) -> Array:
        return pfaffian_weight(self.covariance, x)

    def make_weigher(self, on_edge: bool) -> Weigher:
        return gaussian_weigher(self._single(), on_edge)

    def make_sampler(self) -> QSampler:
        return GaussianSampler(self._single())

    def majorana_moments(self, indices: Int[np.ndarray, "count size"]) -> Float[Array, "count"]:
        return minors(self._single(), indices)

    def rdm_of_order(self, order: int) -> Complex[Array, "..."]:
        return wick_rdm2(self._single()) if order == 2 else super().rdm_of_order(order)

    def is_gaussian(self) -> bool:
        return True

    def number_weights(self, species: int) -> np.ndarray | None:
        if self.modes > _LARGEST_COUNTED:
            return None
        return counting_statistics(np.asarray(concrete(self.covariance)), species)

    def overlap_with(self, other: State, coherent: bool) -> Array:
        if self.modes > LARGEST_PLAIN_WEIGHT:
            return jnp.exp(other.log_weight(self.covariance) - self.modes * math.log(2))
        return jnp.maximum(other.weight(self.covariance), 0) * 0.5**self.modes

    def weight_variance(self, space: Space) -> Scalar | None:
        return gaussian_weight_variance(self.covariance, space)

    def in_slater_space(self, space: SlaterSpace) -> State | None:
        self._single()
        return as_determinant(self, space)

    def reduced_to(self, kept: Int[np.ndarray, "kept"]) -> State:
        rows = majoranas_of(kept, self.modes)
        return self.unchecked(to_device(on_host_if_known(self.covariance)[..., rows, :][..., rows]))

    def evolved_by(self, motion: "Evolution") -> State:
        if not motion.interacts:
            return self.unchecked(to_device(motion.propagator(on_host_if_known(self.covariance))))
        motion.refuse_jumps("a state")
        vector = as_vector(motion.known(self._single()), motion)
        return super().evolved_by(motion) if vector is None else vector.evolved_by(motion)

    def _single(self) -> Float[Array, "n n"]:
        if self.covariance.ndim != 2:
            raise InputError("this takes one state, not a batch of them; use jax.vmap")
        return self.covariance


def _identity(rows: checks.Values) -> np.ndarray:
    size = rows.shape[-2]
    return np.broadcast_to(np.eye(size, dtype=rows.dtype), (*rows.shape[:-1], size))


def _from_parts(normal: checks.Values, anomalous: checks.Values | None) -> checks.Values:
    pairing = 0 * normal if anomalous is None else 2 * anomalous
    return majorana_form(_identity(normal) - 2 * normal.mT, pairing)  # type: ignore[type-var]


def checked_covariance(values: ArrayLike, name: str) -> checks.Values:
    """Real antisymmetric matrices in the closed domain."""
    x = checks.antisymmetric(values, name)
    if x.shape[-1] % 2:
        raise InputError(f"{name} must be 2M × 2M, not of odd size {x.shape[-1]}", name)
    limits.require(x.shape[-1] // 2, limits.MODES, "the number of modes", name)
    known = concrete(x)
    if known is None:
        return x.real
    if np.abs(known.imag).max() > checks.SIX_DIGITS:
        raise InputError(f"{name} must be real; complex ones belong in a p_function", name)
    largest = np.linalg.svd(known.real, compute_uv=False).max()
    if largest > 1 + _EDGE_TOLERANCE:
        raise InputError(
            f"{name} lies outside the domain I + X² ≥ 0: a mode has occupation "
            f"{(1 + largest) / 2:.6g} or {(1 - largest) / 2:.6g}; all must be from 0 to 1",
            name,
        )
    return x.real
