"""Maximum likelihood from draws of Q or from measurement records."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from fermiq_jax import limits
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError, warn
from fermiq_jax.fit.descent import Fit, Optimizer, antisymmetric_from, descend
from fermiq_jax.kernels.arrays import as_inexact, einsum, lanes_first, matmul, skew
from fermiq_jax.kernels.library_calls import each_matrix
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.states.gaussian import GaussianState
from fermiq_jax.states.state import State, require_modes

Model = Callable[[PyTree], State]

_BATCH_FLOATS = 2**18
_MOST_PARAMETERS = 2**13


def maximum_likelihood(
    data: Stored,
    model: Model | None = None,
    params: PyTree = None,
    optimizer: Optimizer | None = None,
    steps: int = 300,
    tolerance: float = 1e-4,
) -> Fit:
    """argmax Σ_t ln w(X_t), over `Records`, `Draws` or a file of them. L-BFGS by default.

    `model(params)` gives a state, and `params` is a pytree of real numbers to start from. With no
    model, any Gaussian state is fitted, and `params` and `errors` are those of its covariance,
    (2M, 2M). Errors come from the Fisher information. The fit has converged when no slope is above
    `tolerance`, or the optimum is within a tenth of a standard error.

    >>> records = fq.simulate_records(key, fq.GaussianState.from_occupations([0.2]), 4000)
    >>> fit = fq.fit.maximum_likelihood(records)
    >>> round(float(fit.state.occupations[0]), 1), fit.errors.shape
    (0.2, (2, 2))
    """
    if not isinstance(data, Stored):
        raise InputError("data must be fq.Records, fq.Draws(space, points) or a file", "data")
    if (model is None) != (params is None):
        raise InputError("give both a model and its starting params, or neither", "params")
    if hasattr(data, "read"):
        size = 32 * len(data) * data.space.modes**2
        limits.require(size, limits.ARRAY_BYTES, "the size in bytes of data to fit", "data")
        data = data.read(0, len(data))
    n = 2 * data.space.modes
    if model is None:
        limits.require(n * (n - 1) // 2, _MOST_PARAMETERS, "the number of parameters", "data")
        start = jnp.zeros(n * (n - 1) // 2)
        fit = descend(_loss, start, optimizer, steps, tolerance, _physical_gaussian, data)
        upper = _physical_gaussian(fit.params).covariance[np.triu_indices(n, 1)]
        fit = _with_errors(dataclasses.replace(fit, params=upper), _gaussian, data)
        errors = jnp.abs(antisymmetric_from(fit.errors))
        return dataclasses.replace(fit, params=fit.state.covariance, errors=errors)
    params = jax.tree.map(as_inexact, params)
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(params)):
        raise InputError("params must be real; pass real and imaginary parts apart", "params")
    require_modes(model(params), data.space.modes)
    fit = descend(_loss, params, optimizer, steps, tolerance, model, data)
    if not np.isfinite(fit.history[0]):
        raise InputError("the data are impossible in the starting state; start warmer", "params")
    return _with_errors(fit, model, data)


def _gaussian(upper: Float[Array, "entries"]) -> GaussianState:
    return GaussianState.unchecked(antisymmetric_from(upper))


def _physical_gaussian(upper: Float[Array, "entries"]) -> GaussianState:
    """X = 2A / (I − A²) has ζ = 2a / (1 + a²), which reaches the edge and cannot pass it."""
    a = antisymmetric_from(upper)
    return GaussianState.unchecked(skew(2 * jnp.linalg.solve(jnp.eye(len(a)) - matmul(a, a), a)))


def _sum_over(data: Stored, term: Callable[[Array, Array], PyTree]) -> PyTree:
    """Σ term(points, weights) over batches."""
    size = min(len(data), max(1, _BATCH_FLOATS // (4 * data.space.modes**2)))

    @jax.checkpoint
    def batch(start: Array) -> PyTree:
        zero, count = jnp.zeros(2, jnp.uint32), (len(data) - start).astype(jnp.int32)
        tile = Tile(zero, zero[0], start.astype(jnp.uint32), count, Tiling("gpu", size))
        sample = data.sampler(0, len(data)).draw(tile)
        x, weights = sample.x, sample.weights(tile)
        # w = 1 at X = 0, so rows of no weight stay finite.
        return term(lanes_first(jnp.where(weights[None, None] == 0, 0, x)), weights)

    def add(sums: PyTree, start: Array) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, sums, batch(start)), None

    starts = jnp.arange(0, len(data), size)
    return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, starts[0])), starts)[0]


def _loss(params: PyTree, model: Model, data: Stored) -> Array:
    state = model(params)
    return -_sum_over(data, lambda x, weights: jnp.sum(weights * state.log_weight(x))) / len(data)


@eqx.filter_jit
def _information(params: PyTree, model: Model, data: Stored) -> tuple[Array, Array, Array]:
    """Σ u s, Σ u s sᵀ and Σ u² s sᵀ, for the scores s and the weights u."""
    flat, unflatten = ravel_pytree(params)
    moving, fixed = eqx.partition(model(params), eqx.is_inexact_array)

    def leaves(flat: Array) -> Array:
        return ravel_pytree(eqx.filter(model(unflatten(flat)), eqx.is_inexact_array))[0]

    jacobian = jax.jacfwd(leaves)(flat)

    def slope(x: Array) -> Array:
        return ravel_pytree(jax.grad(lambda m: eqx.combine(m, fixed).log_weight(x))(moving))[0]

    def term(x: Array, weights: Array) -> tuple[Array, Array, Array]:
        scores = matmul(each_matrix(slope, x), jacobian).real
        weighted = weights[:, None] * scores
        return weighted.sum(axis=0), *(einsum("ta,tb->ab", weighted, s) for s in (scores, weighted))  # type: ignore[return-value]

    return _sum_over(data, term)


def _with_errors(fit: Fit, model: Model, data: Stored) -> Fit:
    slope, fisher, spread = (np.asarray(a, float) for a in _information(fit.params, model, data))
    flat, unflatten = ravel_pytree(fit.params)
    covariance, close = np.full(fisher.shape, np.inf), False
    if np.isfinite(spread).all():
        scale = np.sqrt(np.where(fisher.diagonal() > 0, fisher.diagonal(), 1))
        levels, axes = np.linalg.eigh(fisher / np.outer(scale, scale))
        known = levels > 100 * np.finfo(flat.dtype).eps
        inverse = (axes[:, known] / levels[known]) @ axes[:, known].T / np.outer(scale, scale)
        covariance, close = inverse @ spread @ inverse, slope @ inverse @ slope < 0.01
        free = np.flatnonzero(np.sum(axes[:, ~known] ** 2, axis=1) > 1e-4)
        covariance[free, free] = np.inf
    if np.isinf(covariance).any():
        warn("the data do not fix every parameter; the errors of those left free are infinite")
    return dataclasses.replace(
        fit,
        converged=bool(fit.converged or close),
        state=model(fit.params),
        errors=unflatten(jnp.asarray(np.sqrt(covariance.diagonal()), flat.dtype)),
        covariance=jnp.asarray(covariance, flat.dtype),
    )
