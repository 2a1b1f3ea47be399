"""The state of some of the modes."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import as_numpy
from fermiq_jax.common.arrays import (
    changed,
    concrete,
    matmul,
    namespace,
    on_host_if_known,
    to_device,
    unchecked,
)
from fermiq_jax.engine.mapped import mapped
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError
from fermiq_jax.spaces.phase_space import require_gaussian
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.covariance.p_function import PFunction
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.orders import reordering
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.fock_matrix import dense_matrix
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.slater.ci_vector import SectorState, fock_places
from fermiq_jax.states.state import State, modes_of


def subsystem(state: Any, modes: Sequence[int]) -> Any:
    """ρ traced over the other modes. New mode j is the old `modes[j]`, with its fermionic signs.

    It takes any state, and records or draws too. For those, pass the result's own `.space` to the
    estimators: a part keeps the moment factors of the whole.

    >>> state = fq.GaussianState.from_occupations([0, 0.25, 1])
    >>> fq.subsystem(state, [2, 1]).occupations.tolist()
    [1.0, 0.25]
    """
    count = state.space.modes if isinstance(state, Stored) else modes_of(state)
    if isinstance(modes, set | frozenset):
        raise InputError("a set has no order; give the modes as a list", "modes")
    kept = np.atleast_1d(as_numpy(modes, "modes"))
    if kept.ndim != 1 or not kept.size or kept.dtype.kind not in "iuf" or (kept % 1).any():
        raise InputError("list the numbers of the modes to keep, such as [0, 1]", "modes")
    if kept.min() < 0 or kept.max() >= count or len(set(kept.tolist())) < len(kept):
        raise InputError(f"the modes to keep must be distinct, and from 0 to {count - 1}", "modes")
    return reduced(state, kept.astype(int))


@functools.singledispatch
def reduced(state: Any, kept: Int[np.ndarray, "kept"]) -> Any:
    """A kind of state may register a better way than through all its moments."""
    part: Any = _Part(state, kept)
    return DensityMatrix.in_sector(dense_matrix(part), None, len(kept))


def _majoranas(kept: np.ndarray, modes: int) -> np.ndarray:
    return np.concatenate([kept, modes + kept]).astype(np.int32)


@reduced.register
def _(state: Stored, kept: np.ndarray) -> Stored:
    require_gaussian(state.space, "a subsystem")
    return mapped(state, np.eye(2 * state.space.modes)[_majoranas(kept, state.space.modes)])


@reduced.register
def _(state: GaussianState, kept: np.ndarray) -> State:
    x, rows = on_host_if_known(state.covariance), _majoranas(kept, state.modes)
    return GaussianState.unchecked(to_device(x[..., rows, :][..., rows]))


@reduced.register
def _(state: PFunction, kept: np.ndarray) -> State:
    x, rows = on_host_if_known(state.covariances), _majoranas(kept, state.modes)
    return changed(state, covariances=to_device(x[:, rows][..., rows]))


@reduced.register
def _(state: Mixture, kept: np.ndarray) -> State:
    return changed(state, states=tuple(reduced(part, kept) for part in state.states))


@reduced.register
def _(state: StateVector, kept: np.ndarray) -> State:
    return _of_vector(on_host_if_known(state.amplitudes), state.modes, kept)


@reduced.register
def _(state: SectorState, kept: np.ndarray) -> State:
    if state.modes <= limits.VECTOR_MODES:
        return reduced(state.in_fock_space(), kept)
    limits.require(len(kept), limits.DENSITY_MODES, "the number of modes to keep", "modes")
    (basis, sign), vectors = fock_places(state.space), on_host_if_known(state.vectors)
    own, rest, moved = _split(basis, state.modes, kept)
    rest, size = np.unique(rest, return_inverse=True)[1], 2 ** len(kept)
    signed = (sign * moved * psi.ravel() for psi in vectors)
    rho = sum(_traced(_columns(psi, own, rest, (size, rest.max() + 1))) for psi in signed)
    return DensityMatrix.in_sector(rho, None, len(kept))


def _columns(psi: Any, own: np.ndarray, rest: np.ndarray, shape: tuple[int, int]) -> Any:
    if namespace(psi) is not np:
        return jnp.zeros(shape, psi.dtype).at[own, rest].set(psi)
    from scipy import sparse

    return sparse.csr_array((psi, (own, rest)), shape)


def _traced(columns: Any) -> Any:
    if namespace(columns) is np:
        return (columns @ columns.conj().T).toarray()
    return matmul(columns, columns.conj().T)


def _of_vector(psi: Any, modes: int, kept: np.ndarray) -> State:
    own, rest, sign = _split(np.arange(len(psi)), modes, kept)
    size, xp = 2 ** len(kept), namespace(psi)
    limits.require(len(kept), limits.VECTOR_MODES, "the number of modes to keep", "modes")
    shape = size, 2 ** (modes - len(kept))
    columns = _columns(sign * psi, own, rest, shape)
    if len(kept) <= limits.DENSITY_MODES and len(kept) < modes:
        return DensityMatrix.in_sector(_traced(columns), None, len(kept))
    # So many modes leave few states of the rest, and each of those leaves a vector.
    limits.require(16 * math.prod(shape), limits.ARRAY_BYTES, "the subsystem in bytes", "modes")
    vectors = (columns.toarray() if xp is np else columns).T
    weights = (vectors * vectors.conj()).real.sum(axis=1)
    if xp is np:
        vectors, weights = vectors[weights > 0], weights[weights > 0]
    vectors = (
        xp.where(weights[:, None] > 0, vectors, 1)
        / xp.where(weights > 0, weights, size)[:, None] ** 0.5
    )
    parts = [unchecked(StateVector, amplitudes=to_device(vector)) for vector in vectors]
    return parts[0] if len(parts) == 1 else Mixture(weights, parts)


@reduced.register
def _(state: DensityMatrix, kept: np.ndarray) -> State:
    block = on_host_if_known(state.block)
    basis = np.arange(len(block)) if state.basis is None else concrete(state.basis)
    if basis is None:
        raise InputError("take the subsystem of this state outside jit")
    (own, rest, sign), small = _split(basis, state.modes, kept), len(kept) <= limits.DENSITY_MODES
    support = np.arange(2 ** len(kept)) if small else np.unique(own)
    (i, j), place = np.nonzero(rest[:, None] == rest), np.searchsorted(support, own)
    values, shape = block[i, j] * (sign[i] * sign[j]), (len(support),) * 2
    if namespace(block) is np:
        np.add.at(rho := np.zeros(shape, block.dtype), (place[i], place[j]), values)
    else:
        rho = jnp.zeros(shape, block.dtype).at[place[i], place[j]].add(values)  # type: ignore[assignment]
    return DensityMatrix.in_sector(rho, None if small else support, len(kept))


def _split(basis: np.ndarray, modes: int, kept: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each basis state as one of the kept modes and one of the rest, with that order's sign."""
    order = [*kept, *np.setdiff1d(np.arange(modes), kept)]
    moved, sign = reordering(np.argsort(order).tolist(), basis)
    return moved >> modes - len(kept), moved & (1 << modes - len(kept)) - 1, sign


class _Part(NamedTuple):
    whole: State
    kept: np.ndarray

    @property
    def modes(self) -> int:
        return len(self.kept)

    def majorana_moments(self, indices: np.ndarray) -> Array:
        return self.whole.majorana_moments(_majoranas(self.kept, self.whole.modes)[indices])
