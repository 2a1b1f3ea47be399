"""States with fixed numbers of particles, as CI vectors."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arrays import ArrayLike, namespace, on_host_if_known, to_device, unchecked
from fermiq_jax.errors import InputError, under_key
from fermiq_jax.inputs import checks
from fermiq_jax.inputs.arrays import read_shaped
from fermiq_jax.kernels.vectors.occupations import filled
from fermiq_jax.operators.strings import spread_rdm
from fermiq_jax.spaces.coordinates import x_from_correlations
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.slater import moments as moments
from fermiq_jax.states.state import QSampler, State, Weigher

MOST_SEPARATE_VECTORS = 32


class SectorState(State):
    """ρ = Σ_k |ψ_k⟩⟨ψ_k|, for CI vectors that carry their own weights.

    The Gaussian space sees it through `in_fock_space`, and the Slater space through `admit`.
    """

    vectors: moments.Vectors
    space: SlaterSpace = eqx.field(static=True)

    @staticmethod
    def of(vectors: Any, space: SlaterSpace) -> "SectorState":
        shaped = to_device(vectors.reshape(-1, *moments.ci_shape(space)))
        return unchecked(CIVector if len(shaped) == 1 else SectorState, vectors=shaped, space=space)

    @property
    def modes(self) -> int:
        """M."""
        return self.space.modes

    @property
    def is_thermal(self) -> bool:
        # Whether it mixes too many vectors to be treated as a few pure states.
        return len(self.vectors) > max(min(MOST_SEPARATE_VECTORS, self.space.states - 1), 1)

    @property
    def normal(self) -> Complex[Array, "m m"]:
        """⟨a_i† a_j⟩."""
        return moments.normal_of(self.vectors, self.space)

    @property
    def covariance(self) -> Float[Array, "n n"]:
        """X_pq = (i/2)⟨[γ_p, γ_q]⟩."""
        return x_from_correlations(self.normal)

    def majorana_moments(self, indices: Int[np.ndarray, "count size"]) -> Float[Array, "count"]:
        return moments.string_moments(self.vectors, self.space, indices)

    def rdm_of_order(self, order: int) -> Complex[Array, "..."]:
        if order != 2:
            return super().rdm_of_order(order)
        return spread_rdm(moments.pair_matrix(self.vectors, self.space).ravel(), self.modes, 2)

    def in_fock_space(self) -> State:
        """The same state as a `StateVector`, or a mixed one, on at most 20 modes.

        >>> fq.CIVector([0, 1], 2, 1).in_fock_space().amplitudes.tolist()
        [0.0, 1.0, 0.0, 0.0]
        """
        if self.modes > limits.VECTOR_MODES:
            raise InputError(
                f"this state has {self.modes} modes, and the limit in the Gaussian space is "
                f"{limits.VECTOR_MODES}; use its SlaterSpace (space: slater), or a subsystem"
            )
        (place, sign), psi = fock_places(self.space), on_host_if_known(self.vectors)
        order, xp = np.argsort(place), namespace(psi)
        psi = (psi.reshape(len(psi), -1) * sign[None])[:, order]
        if self.is_thermal:
            psi = psi[psi.any(axis=1)] if xp is np else psi
            return DensityMatrix.in_sector(psi.T @ psi.conj(), place[order], self.modes)
        weights, source = (psi * psi.conj()).real.sum(axis=1), np.zeros(2**self.modes, np.int32)
        source[place[order]] = 1 + np.arange(len(place))
        whole = xp.pad(psi / xp.where(weights > 0, weights, 1)[:, None] ** 0.5, ((0, 0), (1, 0)))
        parts = [unchecked(StateVector, amplitudes=to_device(row[source])) for row in whole]
        return parts[0] if len(parts) == 1 else Mixture(weights, parts)

    def smooth_weight(self, x: Array) -> Array:
        return self.in_fock_space().smooth_weight(x)

    def make_weigher(self, on_edge: bool) -> Weigher:
        return self.in_fock_space().make_weigher(on_edge)

    def make_sampler(self) -> QSampler:
        return self.in_fock_space().make_sampler()


class CIVector(SectorState):
    """|ψ⟩ = Σ ci[A, B] a†_A↑ a†_B↓ |0⟩, in PySCF's layout: alpha strings by beta strings, or flat.

    With one number of `electrons` there is one species, and `ci` has one axis. `space` is its
    `SlaterSpace`. It serves in a `PhaseSpace` too, up to 20 modes.

    >>> state = fq.CIVector([[1, 0], [0, 0]], 2, (1, 1))
    >>> state.occupations.tolist(), state.space
    ([1.0, 1.0, 0.0, 0.0], SlaterSpace(orbitals=2, electrons=(1, 1)))
    """

    def __init__(self, ci: ArrayLike, orbitals: int, electrons: int | Sequence[int]) -> None:
        self.space = SlaterSpace(orbitals, electrons)
        require_ci_size(self.space)
        shape = moments.ci_shape(self.space)
        if isinstance(ci, str | os.PathLike):
            with under_key("ci"):
                ci = read_shaped(Path(ci), shape, "ci")
        whole = foreign.is_a(ci, "pyscf.FCIvector") and not foreign.is_a(ci, "pyscf.SCIvector")
        ci = checks.numbers(np.asarray(ci) if whole else ci, "ci")
        if ci.shape != shape and not ci.size == self.space.states == max(ci.shape, default=1):
            wanted, hint = shape[-len(self.space.counts) :], ""
            if len(wanted) == 1:
                hint = "; for two spins, give electrons as (up, down)"
            elif ci.shape == shape[::-1]:
                hint = "; transpose it, or swap up and down"
            need = f"{self.space.electrons} electrons in {orbitals} orbitals need shape {wanted}"
            raise InputError(f"{need}, not {ci.shape}{hint}", "ci")
        if isinstance(ci, np.ndarray):
            ci = ci if np.iscomplexobj(ci) and ci.imag.any() else ci.real
            checks.require_unit(norm := float(np.linalg.norm(ci)), "the norm of ci", "ci")
        else:
            norm = jnp.sum(ci * ci.conj()).real ** 0.5  # type: ignore[assignment]
        self.vectors = to_device((ci / norm).reshape(1, *shape))

    @property
    def ci(self) -> Inexact[Array, "*strings"]:
        """The coefficients, normalised."""
        return self.vectors.reshape(self.vectors.shape[-len(self.space.counts) :])


def require_ci_size(space: SlaterSpace) -> None:
    limits.require(space.orbitals, limits.CI_ORBITALS, "the number of orbitals", "orbitals")
    limits.require(space.states, limits.CI_COEFFICIENTS, "the number of coefficients", "electrons")
    strings = max(moments.ci_shape(space))
    limits.require(strings, limits.CI_STRINGS, "the number of strings of one spin", "electrons")


def fock_places(space: SlaterSpace) -> tuple[Int[np.ndarray, "states"], Int[np.ndarray, "states"]]:
    """The Jordan-Wigner basis state of each CI coefficient, and its sign there."""
    limits.require(space.modes, 62, "the number of modes of a basis state")
    up, down = (filled(space.orbitals, n).astype(int) for n in moments.both_counts(space))
    bits = (1 << space.modes - 1 - moments.own_modes(space, spin) for spin in (0, 1))
    place = np.add.outer(up @ next(bits), down @ next(bits))
    # Interleaving the spins moves each ↑ past the ↓ of every lower orbital.
    crossings = up @ np.tri(space.orbitals, k=-1) @ down.T
    return place.ravel(), np.where(crossings.ravel() % 2, np.int8(-1), np.int8(1))
