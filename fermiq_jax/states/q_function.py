"""The Q-function of a state: its values, overlaps and exact draws."""

import functools
import itertools
import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from fermiq_jax import limits
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.arrays import ArrayLike, einsum
from fermiq_jax.kernels.tile import Words, key_words, map_tiles
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.spaces.space import Law, Space
from fermiq_jax.states.density import DensityMatrix
from fermiq_jax.states.expansion import odd_states, operator_of
from fermiq_jax.states.gaussian import GaussianState
from fermiq_jax.states.gaussian_kernels import pfaffian_weight
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.p_function import PFunction
from fermiq_jax.states.state import LARGEST_PLAIN_WEIGHT, QSampler, State, modes_of, require_modes
from fermiq_jax.states.vector import StateVector

Tree = TypeVar("Tree")


@functools.singledispatch
def admit(space: Space, state: State) -> State:
    """The state, in a form that weighs and draws this space's points. A space may register one."""
    require_modes(state, space.modes)
    return state


def log_q(space: Space, state: State, x: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch"]:
    """ln Q(X), with Q = S w / (2^M 𝒩), and −inf outside the domain: (..., 2M, 2M) → (...).

    >>> space, state = fq.PhaseSpace(3), fq.GaussianState.infinite_temperature(3)
    >>> round(float(fq.log_q(space, state, np.zeros((6, 6)))), 4)
    -6.8647
    """
    state, log_s = admit(space, state), space.log_scaling(x)
    return jnp.where(log_s == -jnp.inf, -jnp.inf, log_s + state.log_weight(x) - space.log_mass)


def overlap(a: State, b: State) -> Float[Array, "*batch"]:
    """Tr[ρ_a ρ_b], a scalar. For Gaussian states it is 2^−M √det(I − X_a X_b).

    >>> hot = fq.GaussianState.infinite_temperature(2)
    >>> round(float(fq.overlap(hot, hot)), 6)
    0.25
    """
    return trace_of_product(a, b, coherent=True)


def trace_of_product(a: State, b: State, coherent: bool) -> Float[Array, "*batch"]:
    """Without `coherent`, as Q sees them: with no coherence between the parities."""
    require_modes(a, modes_of(b))
    for left, right in ((a, b), (b, a)):
        if isinstance(left, Mixture):
            return left.average(functools.partial(trace_of_product, right, coherent=coherent))
    for left, right in ((a, b), (b, a)):
        if isinstance(right, GaussianState) and a.modes > LARGEST_PLAIN_WEIGHT:
            return jnp.exp(left.log_weight(right.covariance) - a.modes * math.log(2))
        if isinstance(right, GaussianState):
            return jnp.maximum(left.weight(right.covariance), 0) * 0.5**a.modes
    if isinstance(a, PFunction) and isinstance(b, PFunction):
        shift = a.modes * math.log(2)
        return a.average(lambda x: b.average(lambda y: pfaffian_weight(x, y, shift))).real
    odd = odd_states(2**a.modes) & (not coherent)
    if isinstance(a, StateVector) and isinstance(b, StateVector):
        products = a.amplitudes.conj() * b.amplitudes
        parts = jnp.stack([jnp.sum(products * (odd == side)) for side in (False, True)])
        return jnp.sum(parts * parts.conj()).real
    if (
        isinstance(a, DensityMatrix)
        and isinstance(b, DensityMatrix)
        and a.basis is b.basis is not None
    ):
        return einsum("ij,ji->", a.block, b.block).real
    return einsum("ij,ji->", dense_matrix(a) * np.equal.outer(odd, odd), dense_matrix(b)).real


def sample_q(
    key: PRNGKeyArray, space: Space, state: State, samples: int
) -> Float[Array, "samples n n"]:
    """Exact, independent draws X ~ Q: (samples, 2M, 2M). They have no derivative in the state.

    >>> fq.sample_q(key, fq.PhaseSpace(2), fq.GaussianState.from_occupations([0, 1]), 8).shape
    (8, 4, 4)
    """
    state = admit(space, state)
    samples, tiling = space.batch(samples, state.draw_floats(weighing=False))
    law = space.base_law(polar=state.needs_eigenvalues)
    return _sample_q(prepare_sampler(state), law, key_words(key), samples, tiling)


def prepare_sampler(state: State) -> QSampler:
    return _not_differentiable(state).make_sampler()


@jax.custom_jvp
def _not_differentiable(state: Tree) -> Tree:
    return state


@_not_differentiable.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(
        "direct draws jump as the state changes, so they have no pathwise derivative; "
        'use method="importance", or put jax.lax.stop_gradient on the state'
    )


@eqx.filter_jit
def _sample_q(sampler: QSampler, law: Law, key: Words, samples: int, tiling: Tiling) -> Array:
    return map_tiles(lambda tile: sampler.draw(law, tile).x, key, samples, tiling)


def dense_matrix(state: State) -> Inexact[Array, "states states"]:
    if isinstance(state, DensityMatrix):
        return state.matrix
    limits.require(state.modes, limits.DENSITY_MODES, "the modes of a dense matrix")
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
