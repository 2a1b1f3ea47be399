"""The entropies of Q."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.moments import Moments
from fermiq_jax.engine.observable import Entries, Observable, Request, with_unseen
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.kernels.arrays import Scalar, matmul, namespace
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.gaussian import GaussianState
from fermiq_jax.states.state import State


def wehrl_entropy(
    key: PRNGKeyArray,
    space: Space,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """−E_Q[ln Q], a scalar.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.wehrl_entropy(key, space, state).mean), 1)
    3.8
    """
    return observe(key, space, state, Entropies(space), samples, method=method, mesh=mesh)[
        "wehrl_entropy"
    ]


def relative_entropy(
    key: PRNGKeyArray,
    space: Space,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """E_Q[ln w], a scalar: the divergence of Q from the Q of infinite temperature.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.relative_entropy(key, space, state).mean), 1)
    0.2
    """
    return observe(key, space, state, Entropies(space), samples, method=method, mesh=mesh)[
        "relative_entropy"
    ]


class Entropies(Observable):
    """−E_Q[ln Q] and E_Q[ln w], where ln Q = ln S + ln w − ln 2^M 𝒩."""

    name, needs_w = "wehrl_entropy", True

    k: Scalar
    s: Scalar
    typical_log_s: Scalar
    log_mass: Scalar
    pure: bool = eqx.field(static=True)

    def __init__(self, space: Any) -> None:
        self.k, self.s = np.array(space.power), np.array(space.s)
        # ln S at a typical eigenvalue is taken out and put back, away from the weights' noise.
        x = min((2 * space.modes - 1) * space.moment_factor(1), 1 - 1e-6)
        self.typical_log_s = np.array(
            space.modes * (space.power * math.log1p(-x) - space.s * x / 2)
        )
        self.log_mass, self.pure = np.array(space.log_mass), space.is_pure

    @classmethod
    def build(cls, request: Request) -> Observable:
        return cls(request.space)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, Any]:
        return exact_entropies(request.space, state)

    def measure(self, sample: Sample, tile: Tile) -> tuple[Array, Array]:
        assert sample.w is not None and sample.log_det is not None
        x = sample.x.reshape(-1, tile.lanes)
        log_s = self.k * sample.log_det / 2 - self.s * matmul(jnp.ones(len(x)), x * x) / 4
        # w ln w is 0 at w = 0.
        log_w = jnp.log(jnp.where(sample.w > 0, sample.w, 1))
        return log_s - self.typical_log_s + log_w, log_w

    def error(self, moments: Moments) -> Any:
        # A state that is nearly of one parity has the other rarely, and there w is about 1/count.
        xp = namespace(moments.mean)
        jump = xp.log(moments.count) * (self.pure & (moments.mean[1] > 0.5))
        pairs = zip(moments.error, moments.spread, strict=True)
        return tuple(with_unseen(error, spread, moments.count, jump) for error, spread in pairs)

    def finish(self, mean: Any, error: Any) -> Entries:
        wehrl = float(self.log_mass - self.typical_log_s) - mean[0]
        return {"wehrl_entropy": (wehrl, error[0]), "relative_entropy": (mean[1], error[1])}


def mean_log_scaling(space: PhaseSpace) -> float:
    """E[ln S] at s = 0. It is the same under every Q, as w averages to 1 over rotations."""
    from scipy.special import digamma

    m = np.arange(1, 2 * space.modes)
    shape = (m + 1) / 2 + space.power
    return space.power * float(np.sum(digamma(shape) - digamma(shape + m / 2)))


def exact_entropies(space: PhaseSpace, state: State) -> dict[str, float | None]:
    """Closed forms exist at s = 0, for pure Gaussian states and at infinite temperature."""
    from scipy.special import digamma

    relative = None
    if isinstance(state, GaussianState):
        z = np.linalg.svd(np.asarray(state.covariance), compute_uv=False)
        a = (space.modes if space.is_pure else 2 * space.modes + space.power) - np.arange(
            space.modes
        )
        if not z.any():
            relative = 0.0
        elif z.min() > 1 - 1e-12 and not space.s:
            relative = float(np.sum(math.log(2) + digamma(a) - digamma(2 * a - 1)))
    if relative is None or space.s:
        return {"wehrl_entropy": None, "relative_entropy": relative}
    wehrl = space.log_mass - mean_log_scaling(space) - relative
    return {"wehrl_entropy": wehrl, "relative_entropy": relative}
