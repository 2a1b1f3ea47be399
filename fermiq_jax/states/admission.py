"""A state in the form that a space needs, and the test of whether it lies in a sector."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import (
    changed,
    is_traced,
    matmul,
    namespace,
    on_host_if_known,
    to_device,
)
from fermiq_jax.errors import InputError
from fermiq_jax.spaces.coordinates import correlations_from_x
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.fock_matrix import dense_matrix
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.slater.ci_vector import SectorState, fock_places, require_ci_size
from fermiq_jax.states.slater.kernels import (
    DeterminantOnSlater,
    MatrixOnSlater,
    OnSlater,
    VectorsOnSlater,
)
from fermiq_jax.states.slater.numbers import mean_occupations, spread_in_words
from fermiq_jax.states.state import State, modes_of, require_modes

# The weight outside a sector that counts as rounding, and the same for an entry of a projector.
_STRAY_WEIGHT, _STRAY_ENTRY = 1e-6, 1e-4


@functools.singledispatch
def admit(space: Space, state: State) -> State:
    """The state, in a form that weighs and draws this space's points. A space may register one."""
    require_modes(state, space.modes)
    if isinstance(state, Mixture) and any(
        isinstance(s, SectorState | Mixture) for s in state.states
    ):
        return changed(state, states=tuple(admit(space, part) for part in state.states))
    return state.in_fock_space() if isinstance(state, SectorState) else state


@admit.register
def _(space: SlaterSpace, state: State) -> State:
    require_modes(state, space.modes)
    if (admitted := _within(space, state)) is None:
        spread, fix = spread_in_words(state, space), "use the Gaussian space, or fix its numbers"
        raise InputError(f"the state does not lie in {space}: {spread}; {fix}")
    return admitted


def space_for(state: State, species: int | None = None) -> SlaterSpace:
    """That of the state's own sector. By default it has two species, if both have fixed numbers."""
    parts = state.states if isinstance(state, Mixture) else (state,)
    own = {part.space if isinstance(part, SectorState) else None for part in parts}
    if len(own) == 1 and (space := own.pop()) and species in (None, len(space.counts)):
        return space
    modes, occupations = modes_of(state), mean_occupations(state)
    space = SlaterSpace(modes, round(occupations.sum()))
    if species != 1 and not modes % 2:
        two = SlaterSpace(modes // 2, [round(occupations[spin::2].sum()) for spin in (0, 1)])
        space = two if species or _within(two, state) is not None else space
    admit(space, state)
    return space


def _within(space: SlaterSpace, state: State) -> State | None:
    if isinstance(state, OnSlater):
        return state if state.space == space else _within(space, state.given)
    if isinstance(state, Mixture):
        parts = tuple(_within(space, part) for part in state.states)
        return None if any(part is None for part in parts) else changed(state, states=parts)
    if isinstance(state, GaussianState):
        return _determinant(space, state)
    if isinstance(state, SectorState) and state.space == space:
        return VectorsOnSlater(state, space, state.vectors)
    if isinstance(state, SectorState) and sum(state.space.counts) != sum(space.counts):
        return None
    if isinstance(state, SectorState) and len(state.space.counts) == len(space.counts):
        return None
    require_ci_size(space)
    if isinstance(state, SectorState | StateVector):
        return _vectors(space, state)
    if not isinstance(state, DensityMatrix):
        state = DensityMatrix.in_sector(dense_matrix(state), None, state.modes)
    block = on_host_if_known(state.block)
    rows, sign = _lookup(space, np.arange(len(block)) if state.basis is None else state.basis)
    limits.require(len(rows), limits.THERMAL_SECTOR, "the number of states of a mixed sector")
    rho = block[rows][:, rows] * (sign[:, None] * sign[None])
    scale = _scale(rho.trace().real)
    return None if scale is None else MatrixOnSlater(state, space, to_device(rho * scale))


def _lookup(space: SlaterSpace, basis: Any) -> tuple[Any, Any]:
    """Where each CI coefficient stands among ascending basis states. Its sign is 0 if nowhere."""
    (place, sign), basis = fock_places(space), on_host_if_known(basis)
    rows = namespace(basis).searchsorted(basis, place).clip(0, len(basis) - 1)
    return rows, sign * (basis[rows] == place)


def _vectors(space: SlaterSpace, state: SectorState | StateVector) -> State | None:
    if isinstance(state, StateVector):
        psi, basis = on_host_if_known(state.amplitudes)[None], np.arange(2**state.modes)
    else:
        (basis, own), psi = fock_places(state.space), on_host_if_known(state.vectors)
        psi, basis = (psi.reshape(len(psi), -1) * own[None])[:, basis.argsort()], np.sort(basis)
    rows, sign = _lookup(space, basis)
    psi = psi[:, rows] * sign[None]
    if (scale := _scale((psi * psi.conj()).real.sum())) is None:
        return None
    inside = SectorState.of(psi * scale**0.5, space)
    return VectorsOnSlater(inside, space, inside.vectors)


def _scale(weight: Any) -> Any:
    """What normalises the part in the sector. A traced state cannot be refused, and gets NaN."""
    if is_traced(weight):
        return jnp.where(weight > 1 - 100 * _STRAY_WEIGHT, 1 / weight, jnp.nan)
    rounding = 64 * np.finfo(weight.dtype).eps
    return 1 / weight if weight > 1 - _STRAY_WEIGHT - rounding else None


def _determinant(space: SlaterSpace, state: GaussianState) -> State | None:
    if state.covariance.ndim != 2:
        raise InputError("this takes one state, not a batch of them; use jax.vmap")
    normal, species = correlations_from_x(state.covariance)[0].T, len(space.counts)
    blocks = jnp.stack([normal[spin::species, spin::species] for spin in range(species)])
    # Blocks that are projectors leave no room for pairing, or for coherence between the spins.
    gap = jnp.maximum(
        abs(matmul(blocks, blocks) - blocks).max(),
        abs(jnp.trace(blocks, axis1=1, axis2=2) - np.array(space.counts)).max() / space.orbitals,
    )
    if is_traced(gap):
        blocks = jnp.where(gap < 10 * _STRAY_ENTRY, blocks, jnp.nan)
    elif gap > max(_STRAY_ENTRY / 10, 100 * np.finfo(gap.dtype).eps):
        return None
    return DeterminantOnSlater(state, space, blocks)
