"""States with fixed numbers of particles, as CI vectors.

|ψ⟩ = Σ ψ_AB a†_A↑ a†_B↓ |0⟩, for the strings A and B of filled orbitals. It holds only the states
of its sector, and so reaches more modes than a vector of Fock space does.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arrays import (
    ArrayLike,
    Numbers,
    einsum,
    namespace,
    on_host_if_known,
    to_device,
    total,
    unchecked,
)
from fermiq_jax.errors import InputError, under_key
from fermiq_jax.inputs import checks
from fermiq_jax.inputs.arrays import read_shaped
from fermiq_jax.operators.strings import spread_rdm
from fermiq_jax.spaces.ci_layout import ci_shape, fock_places, require_ci_size
from fermiq_jax.spaces.coordinates import x_from_correlations
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.partial_trace import as_columns, split_basis, traced
from fermiq_jax.states.fock.vector import mixture_of_rows
from fermiq_jax.states.slater import moments as moments
from fermiq_jax.states.slater.in_sector import VectorsOnSlater, vectors_within
from fermiq_jax.states.state import QSampler, State, Weigher

if TYPE_CHECKING:
    from fermiq_jax.dynamics.motion import Evolution

MOST_SEPARATE_VECTORS = 32


class SectorState(State):
    """ρ = Σ_k |ψ_k⟩⟨ψ_k|, for CI vectors that carry their own weights.

    The Gaussian space sees it through `in_fock_space`, and the Slater space through `admit`.
    """

    vectors: moments.Vectors
    space: SlaterSpace = eqx.field(static=True)

    @staticmethod
    def of(vectors: Numbers, space: SlaterSpace) -> "SectorState":
        shaped = to_device(vectors.reshape(-1, *ci_shape(space)))
        return unchecked(CIVector if len(shaped) == 1 else SectorState, vectors=shaped, space=space)

    def _on_fock_basis(
        self,
    ) -> tuple[Inexact[Numbers, "count support"], Int[np.ndarray, "support"]]:
        """The vectors with their Jordan-Wigner signs, and their ascending basis states."""
        place, sign = fock_places(self.space)
        psi = on_host_if_known(self.vectors).reshape(len(self.vectors), -1) * sign[None]
        return psi[:, np.argsort(place)], np.sort(place)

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
        psi, basis = self._on_fock_basis()
        xp = namespace(psi)
        if self.is_thermal:
            psi = psi[psi.any(axis=1)] if xp is np else psi
            return DensityMatrix.in_sector(psi.T @ psi.conj(), basis, self.modes)
        source = np.zeros(2**self.modes, np.int32)
        source[basis] = 1 + np.arange(len(basis))
        return mixture_of_rows(xp.pad(psi, ((0, 0), (1, 0)))[:, source])

    def in_gaussian_space(self) -> State:
        return self.in_fock_space()

    def in_slater_space(self, space: SlaterSpace) -> State | None:
        inside = self._in_sector(space)
        return inside and VectorsOnSlater(inside, space, inside.vectors)

    def _in_sector(self, space: SlaterSpace) -> "SectorState | None":
        """One species may be read as two, or two as one."""
        if space == self.space:
            return self
        same_total = sum(space.counts) == sum(self.space.counts)
        if not same_total or len(space.counts) == len(self.space.counts):
            return None
        inside = vectors_within(space, *self._on_fock_basis())
        return None if inside is None else self.of(inside, space)

    def own_sector(self) -> SlaterSpace:
        return self.space

    def dense_matrix(self) -> Inexact[Array, "states states"]:
        limits.require(self.modes, limits.DENSITY_MODES, "the modes of a dense matrix")
        return self.in_fock_space().dense_matrix()

    def fock_diagonal(self) -> tuple[np.ndarray, Numbers]:
        psi, basis = self._on_fock_basis()
        return basis, (psi * psi.conj()).real.sum(axis=0)

    def density_correlations(self) -> Float[Array, "m m"]:
        return moments.densities_of(self.vectors, self.space)

    def overlap_with(self, other: State, coherent: bool) -> Array | None:
        if not isinstance(other, SectorState) or other.space != self.space:
            return None
        products = einsum("kab,jab->kj", self.vectors.conj(), other.vectors)
        return jnp.sum(products * products.conj()).real

    def reduced_to(self, kept: Int[np.ndarray, "kept"]) -> State:
        if self.modes <= limits.VECTOR_MODES:
            return self.in_fock_space().reduced_to(kept)
        limits.require(len(kept), limits.DENSITY_MODES, "the number of modes to keep", "modes")
        vectors, basis = self._on_fock_basis()
        own, rest, sign = split_basis(basis, self.modes, kept)
        rest = np.unique(rest, return_inverse=True)[1]
        shape = 2 ** len(kept), rest.max() + 1
        rho = total(traced(as_columns(sign * psi, own, rest, shape)) for psi in vectors)
        return DensityMatrix.in_sector(rho, None, len(kept))

    def evolved_by(self, motion: "Evolution") -> State:
        motion.refuse_jumps("a thermal state" if self.is_thermal else "a CI vector")
        if not motion.conserves_number:
            return self.in_fock_space().evolved_by(motion)
        if len(self.space.counts) == 2 and not motion.conserves_spin:
            joint = self._in_sector(SlaterSpace(self.modes, sum(self.space.counts)))
            assert joint is not None
            return joint.evolved_by(motion)
        return SectorState.of(motion.on_ci_vectors(self.vectors, self.space), self.space)

    def bytes_to_prepare(self, space: Space, devices: int, solved: bool) -> float:
        if space != self.space:
            return min(96 * 4**self.modes, 1.5e9)
        # Diagonalising holds some dozens of vectors, or a few dense matrices.
        return (devices + (45 if solved and len(self.vectors) == 1 else 5)) * 8 * self.vectors.size

    def smooth_weight(self, x: Array) -> Array:
        return self.in_fock_space().smooth_weight(x)

    def make_weigher(self, on_edge: bool) -> Weigher:
        return self.in_fock_space().make_weigher(on_edge)

    def make_sampler(self) -> QSampler:
        return self.in_fock_space().make_sampler()


class CIVector(SectorState):
    """|ψ⟩ = Σ ci[A, B] a†_A↑ a†_B↓ |0⟩, a state with fixed numbers of particles.

    `space` is its `SlaterSpace`. It serves in a `PhaseSpace` too, up to 20 modes.

    Args:
        ci: In PySCF's layout, alpha strings by beta strings, or flat, or the path of a file.
        orbitals: L.
        electrons: (up, down), or one number for one species, where `ci` has one axis.

    Raises:
        InputError: If the shape does not fit the electrons, or the norm is not 1.

    >>> state = fq.CIVector([[1, 0], [0, 0]], 2, (1, 1))
    >>> state.occupations.tolist(), state.space
    ([1.0, 1.0, 0.0, 0.0], SlaterSpace(orbitals=2, electrons=(1, 1)))
    """

    def __init__(self, ci: ArrayLike, orbitals: int, electrons: int | Sequence[int]) -> None:
        self.space = SlaterSpace(orbitals, electrons)
        require_ci_size(self.space)
        shape = ci_shape(self.space)
        if isinstance(ci, str | os.PathLike):
            with under_key("ci"):
                ci = read_shaped(Path(ci), shape, "ci")
        whole = foreign.is_a(ci, "pyscf.FCIvector") and not foreign.is_a(ci, "pyscf.SCIvector")
        ci = checks.numbers(np.asarray(ci) if whole else ci, "ci")
        if ci.shape != shape and not ci.size == self.space.states == max(ci.shape, default=1):
            wanted = shape[-len(self.space.counts) :]
            hint = ""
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
