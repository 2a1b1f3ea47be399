"""Mixed states, given by their density matrices.

The weight of a point is w(X) = 2^M Tr[ρ Λ(X)]. A direct draw first picks an eigenvector of ρ. A
state within one sector keeps only its block of ρ.
"""

from typing import TYPE_CHECKING, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arrays import (
    ArrayLike,
    Numbers,
    concrete,
    einsum,
    is_traced,
    namespace,
    on_host_if_known,
    to_device,
    unchecked,
)
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.vectors.fock import Pauli, hermitian_strings
from fermiq_jax.spaces.ci_layout import find_in_basis, require_ci_size
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.fock.base import PARITY_WARNING, FockState, string_traces
from fermiq_jax.states.fock.expansion import coefficients_of, odd_states
from fermiq_jax.states.fock.kernels import VectorSampler
from fermiq_jax.states.fock.orders import fock_order, qubit_array
from fermiq_jax.states.fock.partial_trace import split_basis
from fermiq_jax.states.slater.in_sector import MatrixOnSlater, scale_within_sector
from fermiq_jax.states.state import (
    QSampler,
    State,
    Weigher,
    expansion_weigher,
)

if TYPE_CHECKING:
    from fermiq_jax.dynamics.motion import Evolution

_NEGATIVITY = 1e-5


class DensityMatrix(FockState):
    """Any state of up to 12 modes, with w(X) = Σ_S ⟨i^r γ_S⟩ Pf X_S.

    Args:
        rho: Hermitian, positive and of unit trace, (2^M, 2^M).
        order, spin_order: As for `StateVector`.

    Raises:
        InputError: If `rho` is no state, or too large.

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
        self.block = to_device(ordered / rho.trace().real)
        self.basis = None

    @classmethod
    def in_sector(cls, block: Numbers, basis: np.ndarray | None, modes: int) -> Self:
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

    def make_weigher(self, on_edge: bool) -> Weigher:
        return expansion_weigher(coefficients_of(self.matrix))

    def make_sampler(self) -> QSampler:
        known = concrete(self.block)
        levels, vectors = jnp.linalg.eigh(self.block) if known is None else _block_eigh(known)
        return VectorSampler(jnp.maximum(levels, 0), jnp.asarray(vectors.T), self.basis, self.modes)

    def majorana_moments(self, indices: Int[np.ndarray, "count size"]) -> Float[Array, "count"]:
        return _moments(self, hermitian_strings(jnp.asarray(indices), self.modes))

    def dense_matrix(self) -> Inexact[Array, "states states"]:
        return self.matrix

    def fock_diagonal(self) -> tuple[Numbers, Array]:
        return self._support, jnp.diagonal(self.block).real

    @property
    def _support(self) -> Int[Numbers, "support"]:
        return np.arange(len(self.block)) if self.basis is None else on_host_if_known(self.basis)

    def overlap_with(self, other: State, coherent: bool) -> Array | None:
        if self.basis is None or getattr(other, "basis", None) is not self.basis:
            return None
        return einsum("ij,ji->", self.block, cast(Self, other).block).real

    def in_slater_space(self, space: SlaterSpace) -> State | None:
        require_ci_size(space)
        limits.require(
            space.states, limits.THERMAL_SECTOR, "the number of states of a mixed sector"
        )
        rows, sign = find_in_basis(space, self._support)
        rho = on_host_if_known(self.block)[rows][:, rows] * (sign[:, None] * sign[None])
        scale = scale_within_sector(rho.trace().real)
        return None if scale is None else MatrixOnSlater(self, space, to_device(rho * scale))

    def reduced_to(self, kept: Int[np.ndarray, "kept"]) -> State:
        basis = concrete(self._support)
        if basis is None:
            raise InputError("take the subsystem of this state outside jit")
        own, rest, sign = split_basis(basis, self.modes, kept)
        small = len(kept) <= limits.DENSITY_MODES
        support = np.arange(2 ** len(kept)) if small else np.unique(own)
        place = np.searchsorted(support, own)
        i, j = np.nonzero(rest[:, None] == rest)
        values = on_host_if_known(self.block)[i, j] * (sign[i] * sign[j])
        rho = namespace(values).zeros((len(support),) * 2, values.dtype)
        if is_traced(values):
            rho = rho.at[place[i], place[j]].add(values)
        else:
            np.add.at(rho, (place[i], place[j]), values)
        return DensityMatrix.in_sector(rho, None if small else support, len(kept))

    def evolved_by(self, motion: "Evolution") -> State:
        motion.refuse_jumps("a density matrix")
        if motion.interacts:
            return DensityMatrix.in_sector(
                *motion.on_sectors(self.block, np.asarray(self._support)), self.modes
            )
        if self.modes > limits.DENSITY_MODES or is_traced((self, motion.propagator)):
            return super().evolved_by(motion)
        return DensityMatrix.in_sector(motion.on_matrix(self.matrix), None, self.modes)

    def draw_floats(self, weighing: bool) -> int:
        if weighing and self.modes > limits.DENSITY_MODES:
            raise InputError(
                f"this mixed state has {self.modes} modes, but weights and entropies need at "
                f"most {limits.DENSITY_MODES}; estimate correlations by method direct"
            )
        return max(4 * self.modes**2, 4**self.modes // 2 if weighing else 2 ** (self.modes + 1))

    def draw_work(self, weighing: bool) -> int:
        return self.draw_floats(weighing) * self.modes * 4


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
    levels = np.zeros(len(rho))
    vectors = np.zeros_like(rho)
    for label in range(count):
        block = np.ix_(labels == label, labels == label)
        levels[labels == label], vectors[block] = np.linalg.eigh(rho[block])
    return levels, vectors
