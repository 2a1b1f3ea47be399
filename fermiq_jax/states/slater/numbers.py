"""How a state's weight is spread over the numbers of particles."""

import collections

import numpy as np

from fermiq_jax.common.arrays import concrete, is_traced, on_host
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.matrices.pfaffian import pfaffian
from fermiq_jax.spaces.coordinates import pair_order
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.fock_matrix import dense_matrix
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.slater.ci_vector import SectorState, fock_places
from fermiq_jax.states.state import State

Sector = tuple[int, ...]
_MOST_LISTED, _LARGEST_COUNTED = 8, 48


def mean_occupations(state: State) -> np.ndarray:
    if is_traced(state):
        raise InputError("the sector of a traced state is not known; pass the space")
    if isinstance(state, StateVector | DensityMatrix):
        basis, chances = _diagonal(state)
        return np.array([chances @ (basis >> bit & 1) for bit in range(state.modes)][::-1])
    return np.asarray(state.occupations)


def spread_in_words(state: State, space: SlaterSpace) -> str:
    weights = _weights(state, len(space.counts))
    if weights is None:
        mean = float(np.sum(state.occupations))
        return f"it has {mean:.6g} particles on average, and is no determinant of that sector"
    listed = sorted((item for item in weights.items() if item[1] > 1e-12), key=lambda s: -s[1])
    cells = [f"{w:.3g} at {s if len(s) > 1 else s[0]}" for s, w in listed[:_MOST_LISTED]]
    numbers = "(up, down)" if len(space.counts) > 1 else "the number of particles"
    return f"its weights by {numbers} are {', '.join(cells)}{', …' * (len(listed) > len(cells))}"


def _weights(state: State, species: int) -> dict[Sector, float] | None:
    if is_traced(state) or (isinstance(state, GaussianState) and state.modes > _LARGEST_COUNTED):
        return None
    found: dict[Sector, float] = collections.defaultdict(float)
    if isinstance(state, Mixture):
        for share, part in zip(np.asarray(state.weights), state.states, strict=True):
            if (weights := _weights(part, species)) is None:
                return None
            for sector, weight in weights.items():
                found[sector] += share * weight
        return found
    size = state.modes // species + 1
    if isinstance(state, GaussianState):
        return dict(np.ndenumerate(_counting_statistics(state, species, size)))
    if isinstance(state, SectorState) and len(counts := state.space.counts) >= species:
        return {counts if species == len(counts) else (sum(counts),): 1.0}
    basis, chances = _diagonal(state)
    masks = (sum(1 << bit for bit in range(s, state.modes, species)) for s in range(species))
    table = np.zeros((size,) * species)
    np.add.at(table, tuple(np.bitwise_count(basis & mask) for mask in masks)[::-1], chances)
    return dict(np.ndenumerate(table))


def _diagonal(state: State) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(state, SectorState):
        return fock_places(state.space)[0], (abs(np.asarray(state.vectors)) ** 2).sum(0).ravel()
    if isinstance(state, StateVector):
        return np.arange(2**state.modes), abs(np.asarray(state.amplitudes)) ** 2
    if isinstance(state, DensityMatrix) and state.basis is not None:
        return np.asarray(state.basis), np.diagonal(state.block).real
    return np.arange(2**state.modes), np.diagonal(dense_matrix(state)).real


def _counting_statistics(state: GaussianState, species: int, size: int) -> np.ndarray:
    """The Fourier transform of ⟨Π z^n⟩, which is a Pfaffian since z^n = (1 + z + (1 − z) Z) / 2."""
    order, modes = pair_order(state.modes), state.modes
    turns = np.indices((size,) * species).reshape(species, -1).T[:, np.arange(modes) % species]
    z = np.exp(2j * np.pi * turns / size)
    roots = np.repeat(np.sqrt((1 - z) / 2), 2, axis=1)
    matrices = roots[..., None] * np.asarray(concrete(state.covariance))[np.ix_(order, order)]
    matrices = matrices * roots[:, None] + np.kron(
        (1 + z)[..., None] * np.eye(modes), [[0, 0.5], [-0.5, 0]]
    )
    with on_host():
        values = np.asarray(pfaffian(matrices))
    return np.fft.fftn(values.reshape((size,) * species)).real / len(values)
