"""The determinant that is closest to a given state."""

import dataclasses
import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray
from scipy import optimize

from fermiq_jax.common.arguments import whole_number
from fermiq_jax.errors import InputError
from fermiq_jax.fit.descent import Fit
from fermiq_jax.kernels.vectors.determinants import joined, split
from fermiq_jax.spaces.coordinates import x_from_correlations
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.q_function import log_q, sample_q
from fermiq_jax.states.state import State, admit, modes_of

_CANDIDATES_PER_START = 8


def closest_determinant(
    key: PRNGKeyArray,
    state: State,
    starts: int = 6,
    steps: int = 200,
    tolerance: float = 1e-6,
    *,
    space: SlaterSpace | None = None,
) -> Fit:
    """The peak of Q in the Slater space: the orbitals φ, (M, N), of largest `fidelity` ⟨φ|ρ|φ⟩.

    It climbs from the natural orbitals and from `starts` draws of Q, so it gives a lower bound.
    `space` is by default the state's own, in which up and down have orbitals of their own.
    `state` is the determinant, as a `GaussianState`.

    >>> pair = fq.CIVector([[0.8, 0], [0, 0.6]], 2, (1, 1))
    >>> round(float(fq.fit.closest_determinant(key, pair).fidelity), 3)
    0.64
    """
    modes_of(state)
    if not isinstance(space := space or SlaterSpace.of_state(state), SlaterSpace):
        raise InputError("space must be a fq.SlaterSpace; or use closest_gaussian", "space")
    starts = whole_number(starts, "starts")
    inside = admit(space, state)
    steps = whole_number(steps, "steps")
    drawn = sample_q(key, space, inside, _CANDIDATES_PER_START * starts)
    candidates = np.stack([np.real(drawn), np.imag(drawn)], axis=-2)
    losses = [_evaluated(parts, space, inside)[0][0] for parts in candidates]
    natural = _natural_orbitals(space, state)
    best = Fit(None, jnp.zeros(0), False)
    highest = -1.0
    for start in (
        np.stack([natural.real, natural.imag], -2),
        *candidates[np.argsort(losses)[:starts]],
    ):
        if highest > 1 - 1e-6:
            break
        fit = _climb(start, space, inside, steps, tolerance)
        if (reached := cast(float, fit.fidelity)) > highest:
            best = fit
            highest = reached
    phi = np.asarray(best.params)
    found = GaussianState.unchecked(x_from_correlations(phi.conj() @ phi.T))
    return dataclasses.replace(best, state=found)


def _climb(
    start: np.ndarray, space: SlaterSpace, state: State, steps: int, tolerance: float
) -> Fit:
    """By SciPy's L-BFGS, which needs one small compilation."""
    history = []

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        (loss, _), slope = _evaluated(flat.reshape(start.shape).astype(start.dtype), space, state)
        history.append(float(loss))
        return history[-1], np.asarray(slope, float).ravel()

    parts = start
    converged = True
    if space.states > 1:
        options = {"maxiter": steps, "gtol": tolerance, "ftol": 4 * np.finfo(start.dtype).eps}
        end = optimize.minimize(
            objective, start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        flat = max(tolerance, 10 * np.finfo(start.dtype).eps ** 0.5)
        parts = end.x.reshape(start.shape).astype(start.dtype)
        converged = abs(end.jac).max() < flat
    loss, phi = _evaluated(parts, space, state)[0]
    return Fit(phi, jnp.array(history), converged, fidelity=min(np.exp(-float(loss)), 1.0))


def _natural_orbitals(space: SlaterSpace, state: State) -> Complex[np.ndarray, "m n"]:
    normal = np.asarray(state.normal).T
    phi = np.zeros(space.point.shape, space.point.dtype)
    for spin, block in enumerate(space.species(phi)):
        own = slice(spin, None, len(space.counts))
        block[:] = np.linalg.eigh(-normal[own, own])[1][:, : block.shape[1]]
    return phi


@eqx.filter_jit
@functools.partial(jax.value_and_grad, has_aux=True)
def _evaluated(
    parts: Float[Array, "m 2 n"], space: SlaterSpace, state: State
) -> tuple[Array, Array]:
    """−ln Q of the orbitals that `parts` span, and those orbitals."""
    blocks = (jnp.linalg.qr(b)[0] if b.size else b for b in space.species(joined(parts)))
    phi = space.assemble([split(block[..., None]) for block in blocks])[..., 0]
    return -log_q(space, state, phi), phi
