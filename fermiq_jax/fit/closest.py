"""The pure Gaussian state that is closest to a given state."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fermiq_jax.arguments import whole_number
from fermiq_jax.fit.descent import Fit, Optimizer, antisymmetric_from, descend
from fermiq_jax.kernels.arrays import matmul, skew
from fermiq_jax.kernels.normal_form import normal_form, paired
from fermiq_jax.kernels.pfaffian import pfaffian
from fermiq_jax.observables.parity import exact_parity
from fermiq_jax.spaces.coordinates import pair_order
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.gaussian import GaussianState
from fermiq_jax.states.state import State, modes_of

_CANDIDATES_PER_START = 8


def closest_gaussian(
    key: PRNGKeyArray,
    state: State,
    optimizer: Optimizer | None = None,
    starts: int = 6,
    steps: int = 200,
    tolerance: float = 1e-3,
) -> Fit:
    """The peak of Q in the pure space: the pure X, (2M, 2M), of largest fidelity Tr[ρ Λ(X)].

    Each parity is climbed from the state's own covariance and from `starts` random points, by
    L-BFGS by default. The loss is −ln fidelity. A search of this kind gives a lower bound.

    >>> psi = np.zeros(16); psi[[0, 15]] = 0.5**0.5
    >>> round(float(fq.fit.closest_gaussian(key, fq.StateVector(psi)).fidelity), 3)
    0.5
    """
    starts, modes = whole_number(starts, "starts"), modes_of(state)
    frame = normal_form(state.covariance)[0]
    own = matmul(matmul(frame, paired(jnp.ones(modes))), frame.T)
    drawn = PhaseSpace.pure(modes).sample(key, _CANDIDATES_PER_START * starts)
    # Reflecting the least polarised mode changes the parity at the least cost.
    mirror = jnp.eye(2 * modes) - 2 * jnp.outer(frame[:, -1], frame[:, -1])
    points = jnp.concatenate([own[None], drawn])
    order, mean_parity = pair_order(modes), float(exact_parity(state))
    parities = pfaffian(points[:, order][:, :, order])
    still = jnp.zeros(modes * (2 * modes - 1))

    best = Fit(None, jnp.zeros(0), False, fidelity=-1.0)
    for parity in (1, -1) if mean_parity >= 0 else (-1, 1):
        flipped = jax.vmap(lambda x: matmul(matmul(mirror, x), mirror))(points)
        candidates = jnp.where((parities * parity > 0)[:, None, None], points, flipped)
        weights = np.asarray(state.weight(candidates))
        for index in np.argsort(-weights)[: starts + 1]:
            # No state of this parity can beat the weight that ρ has in it.
            if best.fidelity >= (1 + parity * mean_parity) / 2 - 1e-6:
                break
            fit = descend(_loss, still, optimizer, steps, tolerance, candidates[index], state)
            x = _rotated(fit.params, candidates[index])
            fidelity = jnp.minimum(jnp.exp(state.log_weight(x) - modes * math.log(2)), 1)
            if fidelity > best.fidelity:
                found = {
                    "state": GaussianState.unchecked(x),
                    "fidelity": fidelity,
                    "parity": parity,
                }
                best = dataclasses.replace(fit, params=x, **found)  # type: ignore[arg-type]
    return best


def _rotated(upper: Float[Array, "entries"], x: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """x under the Cayley rotation (I − A)⁻¹ (I + A)."""
    a, identity = antisymmetric_from(upper) / 4, jnp.eye(len(x))
    rotation = jnp.linalg.solve(identity - a, identity + a)
    return skew(matmul(matmul(rotation, x), rotation.T))


def _loss(upper: Array, start: Array, state: State) -> Array:
    return state.modes * math.log(2) - state.log_weight(_rotated(upper, start))
