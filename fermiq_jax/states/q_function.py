"""The Q-function of a state: its values, overlaps and exact draws.

Q(X) = p(X) w(X), where p = S / (2^M 𝒩) is the reference distribution and w = 2^M Tr[ρ Λ(X)] the
weight (Rosales-Zárate and Drummond, "Probabilistic Q-function distributions in fermionic
phase-space").
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fermiq_jax.common.arrays import ArrayLike, einsum
from fermiq_jax.common.refusals import without_a_gradient
from fermiq_jax.kernels.tile import Words, key_words, map_tiles
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.spaces.space import Distribution, Space
from fermiq_jax.states.fock.expansion import odd_states
from fermiq_jax.states.state import QSampler, State, admit, modes_of, require_modes


def log_q(space: Space, state: State, x: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch"]:
    """ln Q(X), with Q = S w / (2^M 𝒩). In a `SlaterSpace` it is ln ⟨φ|ρ|φ⟩.

    Args:
        space: Where the points lie.
        state: Any `fq.State`.
        x: Points, (..., 2M, 2M), or (..., M, N) in a `SlaterSpace`.

    Returns:
        Shape (...), and −inf outside the domain.

    Raises:
        InputError: If the state does not fit the space.

    At infinite temperature Q is flat, so it is 1/𝒱:

    >>> space, state = fq.PhaseSpace(3), fq.GaussianState.infinite_temperature(3)
    >>> round(float(jnp.exp(-fq.log_q(space, state, np.zeros((6, 6))))))
    958
    """
    state = admit(space, state)
    log_s = space.log_scaling(x)
    log_w = space.log_weight(state, x)
    return jnp.where(log_s == -jnp.inf, -jnp.inf, log_s + log_w - space.log_mass)


def overlap(a: State, b: State) -> Float[Array, "*batch"]:
    """Tr[ρ_a ρ_b]. For Gaussian states it is 2^−M √det(I − X_a X_b).

    Args:
        a, b: States of any kinds, on the same modes.

    Returns:
        A real scalar.

    Raises:
        InputError: If the modes differ, or the two would need dense matrices of more than 12 modes.

    >>> mixed = fq.GaussianState.infinite_temperature(2)
    >>> round(float(fq.overlap(mixed, mixed)), 6)
    0.25
    """
    return trace_of_product(a, b, coherent=True)


def trace_of_product(a: State, b: State, coherent: bool) -> Float[Array, "*batch"]:
    """Without `coherent`, as Q sees them: with no coherence between the parities."""
    require_modes(a, modes_of(b))
    # Each is asked as it is, and then as the Gaussian space sees it.
    for as_given in (True, False):
        a, b = (a, b) if as_given else (a.in_gaussian_space(), b.in_gaussian_space())
        for left, right in ((a, b), (b, a)):
            if (value := left.overlap_with(right, coherent)) is not None:
                return value
    odd = odd_states(2**a.modes) & (not coherent)
    return einsum("ij,ji->", a.dense_matrix() * np.equal.outer(odd, odd), b.dense_matrix()).real


def sample_q(
    key: PRNGKeyArray, space: Space, state: State, samples: int
) -> Float[Array, "samples n n"]:
    """Exact, independent draws from Q. They have no derivative in the state.

    Args:
        key: A JAX random key.
        space: Where the points lie.
        state: Any `fq.State` that has direct draws.
        samples: How many.

    Returns:
        Points, (samples, 2M, 2M), or (samples, M, N) in a `SlaterSpace`.

    Raises:
        InputError: If the state does not fit the space, or is being differentiated.

    Their mean is λ_1 times the covariance:

    >>> space = fq.PhaseSpace(1)
    >>> x = fq.sample_q(key, space, fq.GaussianState.from_occupations([0]), 10_000)
    >>> round(float(x[:, 0, 1].mean()) / space.moment_factor(1), 1)
    1.0
    """
    state = admit(space, state)
    samples, tiling = space.batch(samples, state.draw_floats(weighing=False))
    distribution, sampler = prepare_draws(space, state)
    return _sample_q(sampler, distribution, key_words(key), samples, tiling)


def prepare_sampler(state: State) -> QSampler:
    """The state's sampler. Differentiating through it is refused."""
    message = (
        "direct draws jump as the state changes, so they have no pathwise derivative; "
        'use method="importance", or put jax.lax.stop_gradient on the state'
    )
    return without_a_gradient(state, message, "method").make_sampler()


def prepare_draws(space: Space, state: State) -> tuple[Distribution, QSampler]:
    """The state's sampler, and the reference distribution in the form that it asks for."""
    sampler = prepare_sampler(state)
    return space.base_law(polar=getattr(sampler, "needs_eigenvalues", True)), sampler


@eqx.filter_jit
def _sample_q(
    sampler: QSampler, distribution: Distribution, key: Words, samples: int, tiling: Tiling
) -> Array:
    return map_tiles(lambda tile: sampler.draw(distribution, tile).x, key, samples, tiling)
