"""Controls: functions of the weight whose means are known, and which take most of ln w's scatter.

E_p[w] = 1 for every state, and E_p[w²] = Σ_r λ_r Σ_S ⟨i^r γ_S⟩² over |S| = 2r. The coefficients
are the best ones for a gamma-distributed w of that variance. They depend on no draw, so the
estimate stays unbiased and its error bar honest.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fermiq_jax.common.arrays import Scalar, concrete, namespace, real_dtype, scanned
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.expansion import coefficients_of
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.states.fock_matrix import dense_matrix
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.slater.kernels import DeterminantOnSlater, VectorsOnSlater
from fermiq_jax.states.slater.moments import singlet_cost, singlet_weight
from fermiq_jax.states.state import State

_LARGEST_DENSE, _MOST_GRAM_WORK = 10, 2**32


class Controlled(eqx.Module):
    """`variance` is that of w under the base law. If it is not `known`, it only sets the scale."""

    variance: Scalar
    known: bool = eqx.field(static=True)
    direct: bool = eqx.field(static=True)
    # Whether w stays so far from 0 that 1/w has a fourth moment under Q.
    invertible: bool = eqx.field(static=True)

    @classmethod
    def build(cls, space: Space, state: State, method: str) -> Self:
        variance = weight_variance(space, state)
        inside = isinstance(space, PhaseSpace) and not space.is_pure and space.s >= 0
        invertible = inside and space.modes + space.power >= 3  # type: ignore[attr-defined]
        scale = np.array(0.25) if variance is None else variance
        return cls(scale, variance is not None, method == "direct", invertible)

    def log_weight(self, sample: Sample) -> Float[Array, "lanes"]:
        """Its plain mean, with no further weight, estimates E_Q[ln w]."""
        assert sample.w is not None
        w, v = sample.w, self.variance.astype(sample.w.dtype)
        safe, d = jnp.where(w > 0, w, 1), w - 1
        if self.direct and self.invertible:
            share = (1 - jnp.minimum(v, 1)) / 2 if self.known else 1 - v
            return jnp.log(safe) - share * d / safe - self.known * (d - v) / 2
        if self.direct:
            return jnp.log(safe) - self.known * (d - v) / (1 + v)
        value = w * jnp.log(safe) - (1 + jnp.log1p(v / 2)) * d
        value -= self.known * (d * d - 2 * v * d - v) / (2 + 2 * v)
        # Rejection's weight has a second factor, which turns the cube into the base law.
        if sample.accepted is None or sample.weight is None:
            return value
        return value * sample.weight / safe


class SlaterControlled(eqx.Module):
    """Here w is modelled as a power of a determinant's weight, whose tail is longer.

    The weights of importance have no w² among their controls, as its tail would spoil the error.
    """

    second: Scalar
    slope: Scalar
    direct: bool = eqx.field(static=True)

    @classmethod
    def build(cls, space: SlaterSpace, state: State, method: str) -> Self:
        power, log = np.linspace(1e-3, 1, 32), space.log_determinant_moment
        if space.states == 1:
            return cls(np.array(1.0), np.array(0.0), True)
        m2, m3 = (np.exp(log(t * power) - t * log(power)) for t in (2, 3))
        first, later = (power * log(t * power, slope=True) - log(power) for t in (1, 2))
        direct, second = method == "direct", _second_moment(space, state, m2[-1])
        slopes = m2 * (later - first) / (m3 - m2**2) if direct else (m2 * later - first) / (m2 - 1)
        if second is None:
            return cls(np.array(1.0), np.array(0.0 if direct else slopes[23]), direct)
        return cls(second, namespace(second).interp(second, m2, slopes)[()] + np.zeros(()), direct)

    def log_weight(self, sample: Sample) -> Float[Array, "lanes"]:
        assert sample.w is not None
        w, log_w = sample.w, jnp.log(jnp.where(sample.w > 0, sample.w, 1))
        second, slope = self.second.astype(w.dtype), self.slope.astype(w.dtype)
        return log_w - slope * (w - second) if self.direct else w * log_w - slope * (w - 1)


def _second_moment(space: SlaterSpace, state: State, of_a_determinant: float) -> Scalar | None:
    if isinstance(state, DeterminantOnSlater):
        return np.array(of_a_determinant)
    if type(state) is VectorsOnSlater and singlet_cost(space, len(state.values)) <= _MOST_GRAM_WORK:
        return of_a_determinant * singlet_weight(state.values, space)
    return None


def weight_variance(space: Space, state: State) -> Scalar | None:
    """E_p[w²] − 1, where it can be had for less than a run costs."""
    if not isinstance(space, PhaseSpace):
        return None
    logs = np.array([space.log_moment_factor(r) for r in range(space.modes + 1)])
    if isinstance(state, GaussianState):
        if (known := concrete(state.covariance)) is not None:
            return np.array(_of_a_gaussian(np.asarray(known, float), logs))
        return _traced_gaussian(state.covariance, logs)
    if isinstance(state, Mixture) and len(state.states) == 1:
        return weight_variance(space, state.states[0])
    if state.modes > _LARGEST_DENSE - 2 * (not isinstance(state, StateVector | DensityMatrix)):
        return None
    sizes = np.bitwise_count(np.arange(4**state.modes))
    factors = np.where(sizes > 0, np.exp(logs)[sizes // 2], 0).astype(real_dtype())
    return _of_a_matrix(state, factors)


@eqx.filter_jit
def _of_a_matrix(state: State, factors: Float[Any, "subsets"]) -> Scalar:
    return jnp.sum(factors * coefficients_of(dense_matrix(state)) ** 2)


def _of_a_gaussian(covariance: Float[Any, "n n"], logs: Float[np.ndarray, "m+1"]) -> Any:
    """Σ λ_r e_r(z²), with λ_r taken into the recurrence, so that nothing overflows."""
    xp, steps = namespace(covariance), np.exp(np.diff(logs)).astype(covariance.dtype)
    squares = xp.linalg.eigvalsh(1j * covariance) ** 2
    squares = (squares[: len(steps)] + squares[::-1][: len(steps)]) / 2

    def include(terms: Any, square: Any) -> tuple[Any, Any]:
        terms = terms + square * steps * xp.concatenate([xp.ones(1, terms.dtype), terms[:-1]])
        return terms, terms.sum()

    return scanned(include, xp.zeros_like(squares), squares)[-1]


def _traced_gaussian(covariance: Float[Array, "n n"], logs: Float[np.ndarray, "m+1"]) -> Scalar:
    # Equal eigenvalues have no second derivative, so derivatives come from a point close by.
    nudge = np.random.default_rng(0).normal(size=covariance.shape)
    nudge = (nudge - nudge.T) * np.finfo(covariance.dtype).eps ** 0.5 / len(nudge) ** 0.5
    near = _of_a_gaussian(covariance + nudge.astype(covariance.dtype), logs)
    fixed = jax.lax.stop_gradient
    return _of_a_gaussian(fixed(covariance), logs) + (near - fixed(near))
