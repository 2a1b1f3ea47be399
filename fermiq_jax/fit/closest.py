"""The pure Gaussian state that is closest to a given state.

In the pure space Q(X) = Tr[ρ Λ(X)] is the fidelity to the Gaussian state X. So the closest one is
the peak of Q. It is found by descent on −ln Q over rotations X → O X Oᵀ, from several starts.
"""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import changed, matmul, skew
from fermiq_jax.engine.draws import Held
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError, collect_warnings
from fermiq_jax.experiment.random.shots import Shots
from fermiq_jax.fit.descent import Fit, Optimizer, antisymmetric_from, descend
from fermiq_jax.fit.likelihood import as_stored
from fermiq_jax.kernels.matrices.normal_form import normal_form, paired
from fermiq_jax.kernels.matrices.pfaffian import pfaffian
from fermiq_jax.observables.moments.greens_function import greens_function
from fermiq_jax.observables.moments.parity import exact_parity
from fermiq_jax.observables.moments.parity import parity as parity_of
from fermiq_jax.observables.overlaps.fidelity import fidelity
from fermiq_jax.spaces.coordinates import pair_order
from fermiq_jax.spaces.phase_space import PhaseSpace, require_gaussian
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.state import State, modes_of

_CANDIDATES_PER_START = 8


def closest_gaussian(
    key: PRNGKeyArray,
    state: State | Stored,
    optimizer: Optimizer | None = None,
    starts: int = 6,
    steps: int = 200,
    tolerance: float = 1e-3,
) -> Fit:
    """The peak of Q in the pure space: the pure X of largest fidelity Tr[ρ Λ(X)].

    Each parity is climbed from the state's own covariance and from random points, with the loss −ln
    fidelity. A search of this kind gives a lower bound.

    Args:
        key: A JAX random key.
        state: A state, or records. Half of their settings guide the search, and the other half
            check it. Their calibration is used.
        optimizer: One of optax, by default L-BFGS.
        starts: The random points for each parity.
        steps: The most steps of one climb.
        tolerance: The slope at which a climb ends.

    Returns:
        A `Fit` with X in `params`, and `state`, `fidelity` and `parity`. For records, `errors` is
        that of the fidelity.

    Raises:
        InputError: If records have fewer than four settings, or lie in a `SlaterSpace`.

    >>> psi = np.zeros(16); psi[[0, 15]] = 0.5**0.5
    >>> round(float(fq.fit.closest_gaussian(key, fq.StateVector(psi)).fidelity), 3)
    0.5
    """
    starts = whole_number(starts, "starts")

    def climb(params: Array, data: tuple[PyTree, ...]) -> Fit:
        return descend(_loss, params, optimizer, steps, tolerance, *data)

    if not isinstance(state, Stored | str | os.PathLike):
        modes_of(state)
        return _search(key, state, starts, climb)
    records = as_stored(state)
    require_gaussian(records.space, "closest_gaussian")
    search, test = halves(key, records)
    with collect_warnings([]):
        x = greens_function(key, search.space, search).covariance.mean
        best = _search(key, _Estimated(search, x), starts, climb)
    found = fidelity(key, test.space, test, cast(GaussianState, best.state))
    return dataclasses.replace(best, fidelity=found.mean, errors=found.error)


class _Estimated(eqx.Module):
    """Records, as far as the search needs them to be a state."""

    records: Stored
    covariance: Float[Array, "n n"]

    @property
    def modes(self) -> int:
        return self.records.space.modes

    def weight(self, x: Array) -> Array:
        if x.ndim > 2:
            return jnp.stack([self.weight(point) for point in x])
        unused = jnp.zeros(2, jnp.uint32)
        target = GaussianState.unchecked(x)
        return fidelity(unused, self.records.space, self.records, target).mean * 2.0**self.modes

    def log_weight(self, x: Array) -> Array:
        # An estimate may be negative. This is ln w wherever w is well above its mean of 1.
        return jnp.arcsinh(self.weight(x) / 2)


def halves(key: PRNGKeyArray, records: Stored) -> Iterator[Held]:
    """The settings in two: one half to search, and one to check without bias."""
    origin = records.origin
    if origin.shots is None or origin.draws < 4:
        raise InputError("this takes a state, or records of four settings or more", "state")
    size = 8 * origin.draws * max(origin.space.point.size, origin.floats)
    limits.require(size, limits.ARRAY_BYTES, "the size in bytes of data to fit", "state")
    sampler = jax.tree.map(jnp.asarray, records.sampler(0, origin.draws))
    for half in np.array_split(np.asarray(jax.random.permutation(key, origin.draws)), 2):
        pick = functools.partial(_picking, jnp.asarray(np.sort(half)))
        some = jax.tree.map(pick, sampler, is_leaf=lambda part: isinstance(part, Shots))
        yield Held(some, origin._replace(draws=len(half), most_grouped=len(half)))


def _picking(settings: Array, part: PyTree) -> PyTree:
    return changed(part, chosen=settings) if isinstance(part, Shots) else part


def _search(
    key: PRNGKeyArray, state: State | _Estimated, starts: int, climb: Callable[..., Fit]
) -> Fit:
    modes = state.modes
    known = isinstance(state, State)
    frame = normal_form(state.covariance)[0]
    own = matmul(matmul(frame, paired(jnp.ones(modes))), frame.T)
    drawn = PhaseSpace.pure(modes).sample(key, (_CANDIDATES_PER_START if known else 1) * starts)
    # Reflecting the least polarised mode changes the parity at the least cost.
    mirror = jnp.eye(2 * modes) - 2 * jnp.outer(frame[:, -1], frame[:, -1])
    points = jnp.concatenate([own[None], drawn])
    order = pair_order(modes)
    parities = pfaffian(points[:, order][:, :, order])
    if isinstance(state, State):
        mean_parity = float(exact_parity(state))
    else:
        mean_parity = float(parity_of(key, state.records.space, state.records).mean)
    still = jnp.zeros(modes * (2 * modes - 1))
    best = Fit(None, jnp.zeros(0), False)
    highest = -math.inf
    for parity in (1, -1) if mean_parity >= 0 else (-1, 1):
        flipped = jax.vmap(lambda x: matmul(matmul(mirror, x), mirror))(points)
        candidates = jnp.where((parities * parity > 0)[:, None, None], points, flipped)
        weights = np.asarray(state.weight(candidates))
        for index in np.argsort(-weights)[: starts + 1]:
            # No state of this parity can beat the weight that ρ has in it.
            if highest >= min((1 + parity * mean_parity) / 2, 1) - 1e-6:
                break
            fit = climb(still, (candidates[index], state))
            x = _rotated(fit.params, candidates[index])
            reached = jnp.minimum(jnp.exp(state.log_weight(x) - modes * math.log(2)), 1)
            if reached > highest:
                highest = float(reached)
                found = {"state": GaussianState.unchecked(x), "fidelity": reached, "parity": parity}
                best = dataclasses.replace(fit, params=x, **found)  # type: ignore[arg-type]
    return best


def _rotated(upper: Float[Array, "entries"], x: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """x under the Cayley rotation (I − A)⁻¹ (I + A)."""
    a = antisymmetric_from(upper) / 4
    identity = jnp.eye(len(x))
    rotation = jnp.linalg.solve(identity - a, identity + a)
    return skew(matmul(matmul(rotation, x), rotation.T))


def _loss(upper: Array, start: Array, state: State) -> Array:
    return state.modes * math.log(2) - state.log_weight(_rotated(upper, start))
