"""The determinant that is closest to a given state.

In the Slater space Q(φ) = ⟨φ|ρ|φ⟩ is the fidelity to the determinant φ. So the closest one is the
peak of Q. It is found by descent on −ln Q over the orbitals, from several starts.
"""

import dataclasses
import functools
import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray
from scipy import optimize

from fermiq_jax.common.arguments import whole_number
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError, collect_warnings
from fermiq_jax.fit.closest import halves
from fermiq_jax.fit.descent import Fit
from fermiq_jax.kernels.vectors.determinants import joined, split
from fermiq_jax.observables.moments.greens_function import greens_function
from fermiq_jax.observables.slater.fidelity import DeterminantFidelity
from fermiq_jax.spaces.coordinates import x_from_correlations
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.q_function import log_q, sample_q
from fermiq_jax.states.state import State, admit, modes_of

_CANDIDATES_PER_START = 8


def closest_determinant(
    key: PRNGKeyArray,
    state: State | Stored,
    starts: int = 6,
    steps: int = 200,
    tolerance: float = 1e-6,
    *,
    space: SlaterSpace | None = None,
) -> Fit:
    """The peak of Q in the Slater space: the orbitals φ of largest fidelity ⟨φ|ρ|φ⟩.

    It climbs from the natural orbitals and from other starts, so it gives a lower bound.

    Args:
        key: A JAX random key, for the starts.
        state: A state of fixed numbers, or records of random orbital rotations. Half of their
            settings serve the search, and the other half check it.
        starts: How many random starts to climb from.
        steps, tolerance: Each climb ends after so many steps, or at so small a slope.
        space: By default the state's own, in which up and down have orbitals of their own.

    Returns:
        A `Fit`. Its `params` is φ, (M, N), and its `state` the determinant as a `GaussianState`.
        For records, `errors` is the standard error of `fidelity`.

    Raises:
        InputError: If the state has no fixed numbers, or the records are of another kind.

    >>> pair = fq.CIVector([[0.8, 0], [0, 0.6]], 2, (1, 1))
    >>> round(float(fq.fit.closest_determinant(key, pair).fidelity), 3)
    0.64
    """
    starts = whole_number(starts, "starts")
    steps = whole_number(steps, "steps")
    if isinstance(state, Stored):
        if not isinstance(state.space, SlaterSpace) or space not in (None, state.space):
            raise InputError("these records need their own Slater space; or use closest_gaussian")
        search, test = halves(key, state)
        with collect_warnings([]):
            normal = greens_function(key, state.space, search).normal.mean
            drawn = state.space.sample(key, _CANDIDATES_PER_START * starts)
            best = _search(state.space, search, normal, drawn, starts, steps, tolerance)
        found = _fidelity(state.space, test, best.params)
        return dataclasses.replace(best, fidelity=found.mean, errors=found.error)
    modes_of(state)
    if not isinstance(space := space or SlaterSpace.of_state(state), SlaterSpace):
        raise InputError("space must be a fq.SlaterSpace; or use closest_gaussian", "space")
    inside = admit(space, state)
    drawn = sample_q(key, space, inside, _CANDIDATES_PER_START * starts)
    return _search(space, inside, state.normal, drawn, starts, steps, tolerance)


def _search(
    space: SlaterSpace,
    state: State | Stored,
    normal: Array,
    drawn: Array,
    starts: int,
    steps: int,
    tolerance: float,
) -> Fit:
    candidates = np.stack([np.real(drawn), np.imag(drawn)], axis=-2)
    losses = [_evaluated(parts, space, state)[0][0] for parts in candidates]
    natural = _natural_orbitals(space, normal)
    best = Fit(None, jnp.zeros(0), False)
    highest = -1.0
    for start in (
        np.stack([natural.real, natural.imag], -2),
        *candidates[np.argsort(losses)[:starts]],
    ):
        if highest > 1 - 1e-6:
            break
        fit = _climb(start, space, state, steps, tolerance)
        if (reached := cast(float, fit.fidelity)) > highest:
            best = fit
            highest = reached
    phi = np.asarray(best.params)
    found = GaussianState.unchecked(x_from_correlations(phi.conj() @ phi.T))
    return dataclasses.replace(best, state=found)


def _fidelity(space: SlaterSpace, records: Stored, phi: Array) -> Estimate:
    unused = jnp.zeros(2, jnp.uint32)
    return observe(unused, space, records, DeterminantFidelity(space, phi))["fidelity"]


def _climb(
    start: np.ndarray, space: SlaterSpace, state: State | Stored, steps: int, tolerance: float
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


def _natural_orbitals(space: SlaterSpace, correlations: Array) -> Complex[np.ndarray, "m n"]:
    normal = np.asarray(correlations).T
    phi = np.zeros(space.point.shape, space.point.dtype)
    for spin, block in enumerate(space.species(phi)):
        own = slice(spin, None, len(space.counts))
        block[:] = np.linalg.eigh(-normal[own, own])[1][:, : block.shape[1]]
    return phi


@eqx.filter_jit
@functools.partial(jax.value_and_grad, has_aux=True)
def _evaluated(
    parts: Float[Array, "m 2 n"], space: SlaterSpace, state: State | Stored
) -> tuple[Array, Array]:
    """−ln Q of the orbitals that `parts` span, and those orbitals."""
    blocks = (jnp.linalg.qr(b)[0] if b.size else b for b in space.species(joined(parts)))
    phi = space.assemble([split(block[..., None]) for block in blocks])[..., 0]
    if isinstance(state, Stored):
        # An estimate may be negative. This is ln Q wherever Q is well above its mean.
        weight = _fidelity(space, state, phi).mean * space.states
        return math.log(space.states) - jnp.arcsinh(weight / 2), phi
    return -log_q(space, state, phi), phi
