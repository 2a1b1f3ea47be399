"""The entropies of Q."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from fermiq_jax.common.arrays import Scalar, changed, namespace
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.moments import Moments
from fermiq_jax.engine.observable import Entries, Observable, Request, with_unseen
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.integrals.controls import Controlled, SlaterControlled
from fermiq_jax.spaces.laws.radial import radial_law
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.gaussian import GaussianState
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


def excess_entropy(
    key: PRNGKeyArray,
    space: SlaterSpace,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """The Wehrl entropy in a `SlaterSpace` less a determinant's, a scalar.

    It measures correlation, with no choice of orbitals.

    >>> pair = fq.CIVector(np.eye(2) / 2**0.5, 2, (1, 1))
    >>> round(float(fq.estimate.excess_entropy(key, pair.space, pair).mean), 2)
    0.19
    """
    if not isinstance(space, SlaterSpace):
        raise InputError("excess_entropy is defined in a SlaterSpace; pass that", "space")
    found = observe(key, space, state, Entropies(space), samples, method=method, mesh=mesh)
    return found["excess_entropy"]


class Entropies(Observable):
    """E_Q[ln w], and −E_Q[ln Q] = ln mass − E[ln S] − E_Q[ln w]. Only ln w needs draws."""

    name, needs_w = "wehrl_entropy", True

    ceiling: Scalar
    floor: Scalar | None
    controlled: Controlled | SlaterControlled | None
    space: Space | None = eqx.field(static=True)

    def __init__(self, space: Space) -> None:
        self.ceiling, self.controlled, self.space = np.array(hottest_entropy(space)), None, space
        self.floor = np.array(space.determinant_entropy) if isinstance(space, SlaterSpace) else None

    @classmethod
    def build(cls, request: Request) -> Observable:
        return cls(request.space)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, Any]:
        return exact_entropies(request.space, state)

    def informed(self, state: State, method: str) -> Observable:
        assert self.space is not None
        # With the space gone from it, a new k or s compiles nothing.
        kind: Any = SlaterControlled if isinstance(self.space, SlaterSpace) else Controlled
        controlled = kind.build(self.space, state, method)
        return changed(
            self, controlled=controlled, space=self.space if self._jumps(method) else None
        )

    def _jumps(self, method: str) -> bool:
        return isinstance(self.space, PhaseSpace) and self.space.is_pure and method == "direct"

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        if sample.w is None:
            raise InputError("entropies need each draw's weight; have the sampler give Sample.w")
        # w ln w is 0 at w = 0.
        return jnp.log(jnp.where(sample.w > 0, sample.w, 1))

    def group_means(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        if self.controlled is None:
            return super().group_means(sample, tile)
        return jnp.where(sample.live(tile), self.controlled.log_weight(sample), 0)

    def error(self, moments: Moments) -> Any:
        # A state that is nearly of one parity has the other rarely, and there w is about 1/count.
        rare = self._jumps("direct") & (moments.mean > 0.5)
        jump = namespace(moments.mean).log(moments.count) * rare
        return with_unseen(moments.error, moments.spread, moments.count, jump)

    def finish(self, mean: Any, error: Any) -> Entries:
        wehrl = float(self.ceiling) - mean
        entries = {"wehrl_entropy": (wehrl, error), "relative_entropy": (mean, error)}
        if self.floor is not None:
            entries["excess_entropy"] = wehrl - float(self.floor), error
        return entries


def hottest_entropy(space: Space) -> float:
    """ln mass − E[ln S]. S has the same mean under every Q, as w averages to 1 over rotations."""
    if not isinstance(space, PhaseSpace) or space.is_pure:
        return space.log_mass
    if space.s:
        law = radial_law(space.modes, space.power, space.s)
        log_x, log_rest = -np.logaddexp(0, -law.logits), -np.logaddexp(0, law.logits)
        log_s = space.power * log_rest - space.s * np.exp(log_x) / 2
        return space.log_mass - space.modes * float(law.shares @ log_s)
    from scipy.special import digamma

    m = np.arange(1, 2 * space.modes)
    shape = (m + 1) / 2 + space.power
    return space.log_mass - space.power * float(np.sum(digamma(shape) - digamma(shape + m / 2)))


def exact_entropies(space: PhaseSpace | SlaterSpace, state: State) -> dict[str, float | None]:
    """Closed forms exist at s = 0, for pure Gaussian states and at infinite temperature."""
    from scipy.special import digamma

    relative = None
    if isinstance(space, SlaterSpace):
        n = np.linalg.eigvalsh(state.normal)
        if abs(n * (1 - n)).max() > 1e-12:
            return {}
        least = space.determinant_entropy
        relative = space.log_mass - least
        return {"wehrl_entropy": least, "relative_entropy": relative, "excess_entropy": 0.0}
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
    wehrl = hottest_entropy(space) - relative
    return {"wehrl_entropy": wehrl, "relative_entropy": relative}
