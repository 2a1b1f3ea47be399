"""Control variates for E_Q[ln w]: functions of known mean, which take most of its scatter.

E_p[w] = 1 for every state, and E_p[w²] = Σ_r λ_r Σ_S ⟨i^r γ_S⟩² over |S| = 2r. The coefficients
are the best ones for a gamma-distributed w of that variance. They depend on no draw, so the
estimate stays unbiased and its error bar honest.

Where that sum has too many terms, the part of w that is linear in X stands in for all of it. With
c = Σ X′_pq X_pq over p < q, (w − 1)² ≈ 2 (w − 1) c − c², and the mean of that is λ_1 Σ X′_pq².
"""

import abc
import contextlib

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fermiq_jax.common.arrays import Scalar, matmul
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.space import NoMoments, Space
from fermiq_jax.states.state import State


class Control(eqx.Module):
    """ln w, less functions of w whose means are known."""

    @abc.abstractmethod
    def log_weight(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        """Its plain mean, with no further weight, estimates E_Q[ln w]."""


class Controlled(Control):
    """`variance` is that of w under p. If it is not `known`, it only sets the scale."""

    variance: Scalar
    known: bool = eqx.field(static=True)
    direct: bool = eqx.field(static=True)
    # Whether w stays so far from 0 that 1/w has a fourth moment under Q.
    invertible: bool = eqx.field(static=True)

    @classmethod
    def build(cls, space: Space, state: State, method: str) -> Control:
        """The control variates that suit this state, with their coefficients."""
        variance = state.weight_variance(space)
        if variance is None and method == "importance" and not space.is_pure:
            with contextlib.suppress(NoMoments):
                return LinearPart(state.covariance, np.array(space.moment_factor(1)))
        scale = np.array(0.25) if variance is None else variance
        return cls(scale, variance is not None, method == "direct", space.weights_avoid_zero)

    def log_weight(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        assert sample.w is not None
        w = sample.w
        v = self.variance.astype(sample.w.dtype)
        safe = jnp.where(w > 0, w, 1)
        d = w - 1
        if self.direct and self.invertible:
            share = (1 - jnp.minimum(v, 1)) / 2 if self.known else 1 - v
            return jnp.log(safe) - share * d / safe - self.known * (d - v) / 2
        if self.direct:
            return jnp.log(safe) - self.known * (d - v) / (1 + v)
        value = w * jnp.log(safe) - (1 + jnp.log1p(v / 2)) * d
        value -= self.known * (d * d - 2 * v * d - v) / (2 + 2 * v)
        # Rejection's weight has a second factor, from the cube to the reference distribution.
        if sample.accepted is None or sample.weight is None:
            return value
        return value * sample.weight / safe


class LinearPart(Control):
    """For weighted draws of a state with the covariance X′. `factor` is λ_1."""

    covariance: Float[Array, "n n"]
    factor: Scalar

    def log_weight(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        assert sample.w is not None
        w = sample.w
        covariance = self.covariance.astype(w.dtype).ravel()
        c = matmul(covariance, sample.x.reshape(len(covariance), -1)) / 2
        v = self.factor.astype(w.dtype) * jnp.sum(covariance**2) / 2
        # The coefficients were fitted once, to Hubbard chains of 12 modes from U = 0.3 to 40.
        value = w * jnp.log(jnp.where(w > 0, w, 1)) - (1.06 - v / 3) * (w - 1)
        return value - (2 * (w - 1) * c - c * c - v) / (2.1 + v)
