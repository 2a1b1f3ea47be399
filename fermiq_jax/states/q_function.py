"""The Q-function of a state: its values, overlaps and exact draws."""

import functools
import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from fermiq_jax.common.arrays import ArrayLike, as_inexact, einsum
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tile import Words, key_words, map_matrices, map_tiles
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Law, Space
from fermiq_jax.states.admission import admit
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.covariance.kernels import pfaffian_weight
from fermiq_jax.states.covariance.p_function import PFunction
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.expansion import odd_states
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.fock_matrix import dense_matrix
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.slater.ci_vector import SectorState
from fermiq_jax.states.state import LARGEST_PLAIN_WEIGHT, QSampler, State, modes_of, require_modes

Tree = TypeVar("Tree")


def log_q(space: Space, state: State, x: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch"]:
    """ln Q(X), with Q = S w / (2^M 𝒩), and −inf outside the domain: (..., 2M, 2M) → (...).

    In a `SlaterSpace` it is ln ⟨φ|ρ|φ⟩: (..., M, N) → (...).

    >>> space, state = fq.PhaseSpace(3), fq.GaussianState.infinite_temperature(3)
    >>> round(float(fq.log_q(space, state, np.zeros((6, 6)))), 4)
    -6.8647
    """
    state, log_s = admit(space, state), space.log_scaling(x)
    if isinstance(space, SlaterSpace):
        log_w = jnp.log(jnp.maximum(_weights(state, as_inexact(x).astype(space.point.dtype)), 0))
    else:
        log_w = state.log_weight(x)
    return jnp.where(log_s == -jnp.inf, -jnp.inf, log_s + log_w - space.log_mass)


@eqx.filter_jit
def _weights(state: State, x: Inexact[Array, "*batch m n"]) -> Float[Array, "*batch"]:
    return map_matrices(state.make_weigher(on_edge=True), x, state.draw_floats(weighing=True))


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
    if isinstance(a, SectorState) and isinstance(b, SectorState) and a.space == b.space:
        products = einsum("kab,jab->kj", a.vectors.conj(), b.vectors)
        return jnp.sum(products * products.conj()).real
    a, b = (s.in_fock_space() if isinstance(s, SectorState) else s for s in (a, b))
    if isinstance(a, Mixture) or isinstance(b, Mixture):
        return trace_of_product(a, b, coherent)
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
    """Exact, independent draws from Q: (samples, 2M, 2M), or (samples, M, N) in a `SlaterSpace`.

    They have no derivative in the state.

    >>> fq.sample_q(key, fq.PhaseSpace(2), fq.GaussianState.from_occupations([0, 1]), 8).shape
    (8, 4, 4)
    """
    state = admit(space, state)
    samples, tiling = space.batch(samples, state.draw_floats(weighing=False))
    law, sampler = prepare_draws(space, state)
    return _sample_q(sampler, law, key_words(key), samples, tiling)


def prepare_sampler(state: State) -> QSampler:
    return _not_differentiable(state).make_sampler()


def prepare_draws(space: Space, state: State) -> tuple[Law, QSampler]:
    """The state's sampler, and the base law in the form that this sampler asks for."""
    sampler = prepare_sampler(state)
    return space.base_law(polar=getattr(sampler, "needs_eigenvalues", True)), sampler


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
