"""Maximum likelihood from draws of Q or from measurement records.

The points X_t have the density p(X) w_θ(X), and p does not depend on the state's parameters θ. So
the estimate is argmax_θ Σ_t ln w_θ(X_t). Shots of one setting are not independent draws, so its
covariance is the sandwich estimate F⁻¹ (Σ S Sᵀ) F⁻¹, from the Fisher information F and the total
score S of each setting.
"""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import as_inexact, lanes_first, matmul, skew
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.estimate import check_count
from fermiq_jax.engine.samplers import Sample, Sampler
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError, warn
from fermiq_jax.fit.descent import Fit, Optimizer, antisymmetric_from, descend
from fermiq_jax.fit.uncertainty import Information, on_the_edge, sandwich
from fermiq_jax.kernels.matrices.library_calls import each_matrix
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.spaces.phase_space import PhaseSpace, require_gaussian
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.state import State, require_modes
from fermiq_jax.store.draws_file import open_samples
from fermiq_jax.store.records_file import open_records

Model = Callable[[PyTree], State]

_BATCH_FLOATS = 2**18
_MOST_PARAMETERS = 2**13


class _Data(NamedTuple):
    sampler: Sampler
    settings: int
    shots: int
    space: PhaseSpace


def maximum_likelihood(
    data: Stored | str | Path,
    model: Model | None = None,
    params: PyTree = None,
    optimizer: Optimizer | None = None,
    steps: int = 300,
    tolerance: float = 1e-4,
) -> Fit:
    """argmax Σ_t ln w(X_t), with sandwich errors by setting. It uses no calibration.

    Args:
        data: `Records`, `Draws` or a file of them.
        model: From `params` to a state. With none, any Gaussian state is fitted.
        params: A pytree of real numbers to start from.
        optimizer: One of optax, by default L-BFGS.
        steps: The most steps.
        tolerance: It has converged when no slope is above this, or the optimum is within a tenth of
            a standard error.

    Returns:
        A `Fit` with `state`, `errors` and `covariance`. With no model, `params` and `errors` are
        those of the covariance, (2M, 2M).

    Raises:
        InputError: If the data are impossible in the starting state, or lie in a `SlaterSpace`.

    >>> records = fq.simulate_records(key, fq.GaussianState.from_occupations([0.2]), 4000)
    >>> fit = fq.fit.maximum_likelihood(records)
    >>> round(float(fit.state.occupations[0]), 1), fit.errors.shape
    (0.2, (2, 2))
    """
    data = as_stored(data)
    if (model is None) != (params is None):
        raise InputError("give both a model and its starting params, or neither", "params")
    if getattr(data, "calibration", None):
        warn("maximum likelihood does not use the calibration, so it fits the state with its noise")
    if not isinstance(data, eqx.Module):
        size = 8 * data.held * data.space.point.size
        limits.require(size, limits.ARRAY_BYTES, "the size in bytes of data to fit", "data")
    check_count(data.held, "independent settings or draws")
    space = require_gaussian(data.space, "maximum likelihood")
    n = 2 * space.modes
    sampler = jax.tree.map(jnp.asarray, data.sampler(0, data.held))
    seen = _Data(sampler, data.held, len(data), space)
    if model is None:
        limits.require(n * (n - 1) // 2, _MOST_PARAMETERS, "the number of parameters", "data")
        start = jnp.zeros(n * (n - 1) // 2)
        fit = descend(_loss, start, optimizer, steps, tolerance, _physical_gaussian, seen)
        upper = _physical_gaussian(fit.params).covariance[np.triu_indices(n, 1)]
        fit = _with_errors(dataclasses.replace(fit, params=upper), _gaussian, seen)
        errors = jnp.abs(antisymmetric_from(fit.errors))
        return dataclasses.replace(fit, params=antisymmetric_from(upper), errors=errors)
    params = jax.tree.map(as_inexact, params)
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(params)):
        raise InputError("params must be real; pass real and imaginary parts apart", "params")
    require_modes(model(params), space.modes)
    fit = descend(_loss, params, optimizer, steps, tolerance, model, seen)
    if not np.isfinite(fit.history[0]):
        raise InputError("the data are impossible in the starting state; start warmer", "params")
    return _with_errors(fit, model, seen)


def _gaussian(upper: Float[Array, "entries"]) -> GaussianState:
    return GaussianState.unchecked(antisymmetric_from(upper))


def _physical_gaussian(upper: Float[Array, "entries"]) -> GaussianState:
    """X = 2A / (I − A²) has ζ = 2a / (1 + a²), which reaches the edge and cannot pass it."""
    a = antisymmetric_from(upper)
    return GaussianState.unchecked(skew(2 * jnp.linalg.solve(jnp.eye(len(a)) - matmul(a, a), a)))


def as_stored(data: Unchecked) -> Stored:
    """Records or draws, opened if they are a path."""
    if isinstance(data, str | os.PathLike):
        return (open_samples if Path(data).suffix == ".h5" else open_records)(Path(data))
    if not isinstance(data, Stored):
        raise InputError("data must be fq.Records, fq.Draws(space, points) or a file", "data")
    return data


def _sum_over(
    data: _Data, shot: Callable[[Array, Array], PyTree], setting: Callable[[PyTree], PyTree]
) -> PyTree:
    """Σ over tiles of setting(Σ shot(points, weights)), where a weight counts equal shots."""
    size = min(data.settings, max(1, _BATCH_FLOATS // data.space.point.size))
    # No kernel here gains from a CPU's staging.
    tiling = Tiling("gpu", size, differentiable=True)
    zero = jnp.zeros(2, jnp.uint32)

    @jax.checkpoint
    def batch(start: Array) -> PyTree:
        tile = Tile(zero, zero[0], start.astype(jnp.uint32), data.settings - start, tiling)

        def look(sample: Sample) -> PyTree:
            weights = sample.weights(tile) * data.sampler.sizes(tile)
            # w = 1 at X = 0, so rows of no weight stay finite.
            return shot(lanes_first(jnp.where(weights[None, None] == 0, 0, sample.x)), weights)

        return setting(data.sampler.gather(tile, look))

    def add(sums: PyTree, start: Array) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, sums, batch(start)), None

    starts = jnp.arange(0, data.settings, size, jnp.int32)
    return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, starts[0])), starts)[0]


def _loss(params: PyTree, model: Model, data: _Data) -> Array:
    state = model(params)
    return -_sum_over(data, lambda x, weights: weights * state.log_weight(x), jnp.sum) / data.shots


@eqx.filter_jit
def _information(params: PyTree, model: Model, data: _Data) -> tuple[Array, Array, Array]:
    """Σ u s and Σ u s sᵀ over the scores s and weights u of shots, and Σ S Sᵀ over settings."""
    flat, unflatten = ravel_pytree(params)
    moving, fixed = eqx.partition(model(params), eqx.is_inexact_array)

    def leaves(flat: Array) -> Array:
        return ravel_pytree(eqx.filter(model(unflatten(flat)), eqx.is_inexact_array))[0]

    jacobian = jax.jacfwd(leaves)(flat)

    def slope(x: Array) -> Array:
        return ravel_pytree(jax.grad(lambda m: eqx.combine(m, fixed).log_weight(x))(moving))[0]

    def shot(x: Array, weights: Array) -> tuple[Array, Array]:
        scores = matmul(each_matrix(slope, x), jacobian).real
        return (weighted := weights[:, None] * scores), matmul(weighted.T, scores)

    return _sum_over(data, shot, lambda sums: (sums[0].sum(0), sums[1], matmul(sums[0].T, sums[0])))


def _with_errors(fit: Fit, model: Model, data: _Data) -> Fit:
    slope, fisher, spread = (np.asarray(a, float) for a in _information(fit.params, model, data))
    flat, unflatten = ravel_pytree(fit.params)
    state = model(fit.params)
    information = Information(slope, fisher, spread, float(np.finfo(flat.dtype).eps))
    grouped = data.shots > data.settings
    found = None
    if model is _gaussian and data.space.is_pure:
        found = on_the_edge(information, np.asarray(state.covariance, float), data.shots, grouped)
    covariance, close = found or sandwich(information, grouped)
    if np.isinf(covariance).any():
        warn("the data do not fix every parameter; the errors of those left free are infinite")
    return dataclasses.replace(
        fit,
        converged=bool(fit.converged or close),
        state=state,
        errors=unflatten(jnp.asarray(np.sqrt(covariance.diagonal()), flat.dtype)),
        covariance=jnp.asarray(covariance, flat.dtype),
    )
