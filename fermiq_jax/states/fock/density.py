"""Mixed states, given by their density matrices."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arrays import ArrayLike, concrete, to_device, unchecked
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.vectors.fock import Pauli, hermitian_strings
from fermiq_jax.states.fock.expansion import coefficients_of, odd_states
from fermiq_jax.states.fock.kernels import VectorSampler
from fermiq_jax.states.fock.orders import fock_order, qubit_array
from fermiq_jax.states.fock.vector import PARITY_WARNING, string_traces
from fermiq_jax.states.state import (
    QSampler,
    State,
    Weigher,
    covariance_from_moments,
    expansion_weigher,
)

_NEGATIVITY = 1e-5


class DensityMatrix(State):
    """ρ of shape (2^M, 2^M), with M ≤ 12: Hermitian, positive semidefinite and of unit trace.

    The basis, `order` and `spin_order` are those of `StateVector`.

    >>> fq.DensityMatrix([[0.75, 0], [0, 0.25]]).occupations.tolist()
    [0.25]
    """

    block: Inexact[Array, "support support"]
    basis: Int[Array, "support"] | None
    modes: int = eqx.field(static=True)

    def __init__(
        self, rho: ArrayLike, order: str = "openfermion", spin_order: str = "interleaved"
    ) -> None:
        rho = qubit_array(rho, order)
        if len(shape := list(getattr(rho, "shape", ()))) == 2 and not foreign.conversion(rho):
            checks.modes_of_dimension(shape[-1], limits.DENSITY_MODES, "rho")
        rho = checks.numbers(rho, "rho", 2, 2**limits.DENSITY_MODES)
        rho = checks.hermitian(rho, "rho")
        if rho.ndim != 2:
            raise InputError(f"rho must be one matrix, not of shape {rho.shape}", "rho")
        self.modes = checks.modes_of_dimension(len(rho), limits.DENSITY_MODES, "rho")
        if (known := concrete(rho)) is not None:
            _require_state(known)
        source, sign = fock_order(self.modes, order, spin_order)
        ordered = rho[source][:, source] * np.outer(sign, sign)
        self.block, self.basis = to_device(ordered / rho.trace().real), None

    @classmethod
    def in_sector(cls, block: Any, basis: np.ndarray | None, modes: int) -> Self:
        # A state that lives on the ascending basis states `basis`, which may span 20 modes.
        states = None if basis is None else to_device(basis.astype(np.int32))
        return unchecked(cls, block=to_device(block), basis=states, modes=modes)

    @property
    def matrix(self) -> Inexact[Array, "states states"]:
        """ρ on the whole Fock space."""
        if self.basis is None:
            return self.block
        self.draw_floats(weighing=True)
        full = jnp.zeros((2**self.modes,) * 2, self.block.dtype)
        return full.at[self.basis[:, None], self.basis].set(self.block)

    @property
    def covariance(self) -> Float[Array, "n n"]:
        """X_pq = (i/2)⟨[γ_p, γ_q]⟩."""
        return covariance_from_moments(self)

    def make_weigher(self, on_edge: bool) -> Weigher:
        return expansion_weigher(coefficients_of(self.matrix))

    def make_sampler(self) -> QSampler:
        known = concrete(self.block)
        levels, vectors = jnp.linalg.eigh(self.block) if known is None else _block_eigh(known)
        return VectorSampler(jnp.maximum(levels, 0), jnp.asarray(vectors.T), self.basis, self.modes)

    def majorana_moments(self, indices: Int[np.ndarray, "count size"]) -> Float[Array, "count"]:
        return _moments(self, hermitian_strings(jnp.asarray(indices), self.modes))

    def draw_floats(self, weighing: bool) -> int:
        if weighing and self.modes > limits.DENSITY_MODES:
            raise InputError(
                f"this mixed state has {self.modes} modes, but weights and entropies need at "
                f"most {limits.DENSITY_MODES}; estimate correlations by method direct"
            )
        return max(4 * self.modes**2, 4**self.modes // 2 if weighing else 2 ** (self.modes + 1))

    def draw_work(self, weighing: bool) -> int:
        return self.draw_floats(weighing) * self.modes * 4

    @property
    def needs_eigenvalues(self) -> bool:
        return True


@jax.jit
def _moments(state: DensityMatrix, strings: Pauli) -> Array:
    rows = jnp.arange(len(state.block), dtype=jnp.int32)
    basis = rows if state.basis is None else state.basis
    place = jnp.full(2**state.modes, -1, jnp.int32).at[basis].set(rows)

    def entries(flips: Array) -> Array:
        columns = place[basis ^ flips]
        return jnp.where(columns >= 0, state.block[rows, columns], 0)

    return string_traces(strings, basis, entries)


def _require_state(rho: np.ndarray) -> None:
    checks.require_unit(np.trace(rho).real, "the trace of rho", "rho")
    try:
        np.linalg.cholesky(rho + _NEGATIVITY * np.eye(len(rho)))
    except np.linalg.LinAlgError:
        raise InputError(
            f"rho is not positive semidefinite: it has an eigenvalue below -{_NEGATIVITY}, "
            "and a state has none below 0",
            "rho",
        ) from None
    odd = odd_states(len(rho))
    if np.abs(rho[odd][:, ~odd]).max() > 1e-6:
        warn(PARITY_WARNING)


def _block_eigh(rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Conserved quantities split ρ into blocks, which are far cheaper to diagonalise."""
    from scipy.sparse import csgraph, csr_array

    count, labels = csgraph.connected_components(csr_array(rho != 0), directed=False)
    levels, vectors = np.zeros(len(rho)), np.zeros_like(rho)
    for label in range(count):
        block = np.ix_(labels == label, labels == label)
        levels[labels == label], vectors[block] = np.linalg.eigh(rho[block])
    return levels, vectors
