"""Any state of a few modes as a matrix on Fock space."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from fermiq_jax.common import limits
from fermiq_jax.states.covariance.p_function import PFunction
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.expansion import operator_of
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.slater.ci_vector import SectorState
from fermiq_jax.states.state import State


def dense_matrix(state: State) -> Inexact[Array, "states states"]:
    if isinstance(state, DensityMatrix):
        return state.matrix
    limits.require(state.modes, limits.DENSITY_MODES, "the modes of a dense matrix")
    if isinstance(state, SectorState):
        return dense_matrix(state.in_fock_space())
    if isinstance(state, StateVector):
        return jnp.outer(state.amplitudes, state.amplitudes.conj())
    if isinstance(state, PFunction):
        return state.dense().matrix
    n, coefficients = 2 * state.modes, jnp.zeros(4**state.modes).at[0].set(1)
    for size in range(2, n + 1, 2):
        strings = np.array(list(itertools.combinations(range(n), size)), np.int32)
        values = state.majorana_moments(strings).real
        coefficients = coefficients.at[(1 << n - 1 - strings).sum(axis=1)].set(values)
    return operator_of(coefficients)
