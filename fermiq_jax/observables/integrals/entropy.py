"""The Wehrl entropy −E_Q[ln Q], and the relative entropy E_Q[ln w].

Q = S w / (2^M 𝒩) is the Q-function of Rosales-Zárate and Drummond, "Probabilistic Q-function
distributions in fermionic phase-space". The eigenvalues of X have the same distribution under every
Q, so E_Q[ln S] is a constant of the space, and only E_Q[ln w] is drawn. Control variates lower its
variance.
"""

import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fermiq_jax.common.arrays import Numbers, Scalar, changed, namespace
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.moments import Moments
from fermiq_jax.engine.observable import Observable, Request, form_in
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries, with_unseen
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.integrals.controls import Control, Controlled
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State

# Up to so many modes, a weight costs far less than a direct draw.
_LARGEST_WEIGHED = 6


def wehrl_entropy(
    key: PRNGKeyArray,
    space: Space,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """−∫ Q ln Q dμ, the Wehrl entropy. It needs a known state.

    Args:
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`.

    Raises:
        InputError: As for `fq.estimate.observe`.

    A pure state has less than the ln 𝒱 of infinite temperature:

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.wehrl_entropy(key, space, state)), 1), round(space.log_volume, 1)
    (3.8, 4.0)
    """
    return observe(
        key, space, state, Entropies.build(Request(space)), samples, method=method, mesh=mesh
    )["wehrl_entropy"]


def relative_entropy(
    key: PRNGKeyArray,
    space: Space,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """E_Q[ln w], the divergence of Q from the Q of infinite temperature. It needs a known state.

    Args:
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`.

    Raises:
        InputError: As for `fq.estimate.observe`.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.relative_entropy(key, space, state).mean), 1)
    0.2
    """
    return observe(
        key, space, state, Entropies.build(Request(space)), samples, method=method, mesh=mesh
    )["relative_entropy"]


def excess_entropy(
    key: PRNGKeyArray,
    space: SlaterSpace,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """The Wehrl entropy in a `SlaterSpace` less a determinant's.

    It measures correlation, with no choice of orbitals.

    Args:
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`, which is 0 for a determinant.

    Raises:
        InputError: If the space is no `SlaterSpace`, and as for `fq.estimate.observe`.

    >>> pair = fq.CIVector(np.eye(2) / 2**0.5, 2, (1, 1))
    >>> round(float(fq.estimate.excess_entropy(key, pair.space, pair).mean), 2)
    0.19
    """
    if not isinstance(space, SlaterSpace):
        raise InputError("excess_entropy is defined in a SlaterSpace; pass that", "space")
    found = observe(
        key, space, state, Entropies.build(Request(space)), samples, method=method, mesh=mesh
    )
    return found["excess_entropy"]


class Entropies(Observable):
    """E_Q[ln w], and −E_Q[ln Q] = ln mass − E[ln S] − E_Q[ln w]. Only ln w needs draws."""

    name = "wehrl_entropy"
    needs_w = True

    ceiling: Scalar
    controlled: Control | None
    space: Space | None = eqx.field(static=True)

    def __init__(self, space: Space) -> None:
        self.ceiling = np.array(space.hottest_entropy)
        self.controlled = None
        self.space = space

    @classmethod
    def build(cls, request: Request) -> Observable:
        return form_in(request.space, cls)(request.space)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        relative = request.space.exact_relative_entropy(state)
        if relative is None:
            return {}
        # Where s ≠ 0 the first term is known only by quadrature.
        wehrl = (
            None if request.space.parameters.get("s") else request.space.hottest_entropy - relative
        )
        return {"wehrl_entropy": wehrl, "relative_entropy": relative}

    def relative_variance(self, space: Space, state: State) -> float:
        # Direct draws need their weights too, and the control variates take less from them. But in
        # the pure space, half of all weighted draws have the wrong parity for a state that has one.
        if not space.is_pure or state.is_gaussian() or state.modes <= _LARGEST_WEIGHED:
            return 0.0
        parity = state.majorana_moments(np.arange(2 * state.modes, dtype=np.int32)[None])[0]
        return math.inf if abs(parity) > 0.9 else 0.0

    def control(self, state: State, method: str) -> Control:
        assert self.space is not None
        return Controlled.build(self.space, state, method)

    def informed(self, state: State, method: str) -> Observable:
        # With the space gone from it, a new k or s compiles nothing.
        controlled = self.control(state, method)
        return changed(
            self, controlled=controlled, space=self.space if self._jumps(method) else None
        )

    @property
    def reads(self) -> Literal["points", "weights"]:
        return "weights" if type(self.controlled) is Controlled else "points"

    def _jumps(self, method: str) -> bool:
        return self.space is not None and self.space.has_two_parities and method == "direct"

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        if sample.w is None:
            raise InputError("entropies need each draw's weight; have the sampler give Sample.w")
        # w ln w is 0 at w = 0.
        return jnp.log(jnp.where(sample.w > 0, sample.w, 1))

    def group_means(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        if self.controlled is None:
            return super().group_means(sample, tile)
        return jnp.where(sample.live(tile), self.controlled.log_weight(sample, tile), 0)

    def error(self, moments: Moments) -> Numbers:
        # A state that is nearly of one parity has the other rarely, and there w is about 1/count.
        rare = self._jumps("direct") & (moments.mean > 0.5)
        jump = namespace(moments.mean).log(moments.count) * rare
        return with_unseen(moments.error, moments.spread, moments.count, jump)

    def finish(self, mean: Numbers, error: Numbers) -> Entries:
        wehrl = float(self.ceiling) - mean
        return {"wehrl_entropy": (wehrl, error), "relative_entropy": (mean, error)}
