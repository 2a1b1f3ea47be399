"""Samplers make points X and their weights from the counters of a random stream.

Q(X) = p(X) w(X), where p is the reference distribution, the Q-function of the maximally mixed
state. Importance sampling draws from p and weighs by w. Rejection draws from a cube and keeps what
lies in the domain I + X² > 0. Direct sampling draws from Q itself, with equal weights.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from fermiq_jax.kernels.tile import Out, Tile
from fermiq_jax.spaces.space import Distribution, Proposal
from fermiq_jax.states.state import QSampler, Weigher


class Sample(NamedTuple):
    """Weighted points, with lanes on the last axis. The mean of weight · f(x) estimates E_Q[f].

    Args:
        x: The points.
        log_det: ln det(I + X²), if the sampler knows it.
        weight: None stands for 1.
        w: The state's part of the weight, if it was computed.
        accepted: Which points rejection kept. None stands for all.
        record: The rotation and the outcome that a measured point came from, lanes first.
    """

    x: Inexact[Array, "*point lanes"]
    log_det: Float[Array, "lanes"] | None = None
    weight: Float[Array, "lanes"] | None = None
    w: Float[Array, "lanes"] | None = None
    accepted: Bool[Array, "lanes"] | None = None
    record: tuple[Array, Array] | None = None

    def weights(self, tile: Tile) -> Float[Array, "lanes"]:
        """`weight`, and 0 in the lanes that are not wanted."""
        return jnp.where(tile.wanted, 1.0 if self.weight is None else self.weight, 0)

    def live(self, tile: Tile) -> Bool[Array, "lanes"]:
        """The lanes that are wanted and accepted."""
        return tile.wanted if self.accepted is None else tile.wanted & self.accepted


class Sampler(eqx.Module):
    """A source of independent draws. `fq.estimate.observe` takes one in place of a state.

    A tile stands for `tile.lanes` draws. `tile.uniform(stream, rows)` and `tile.normal` give each
    its own random numbers, (rows, lanes), which depend on the key and the draw's number alone.

    >>> class Mixed(fq.Sampler):
    ...     def draw(self, tile):
    ...         return fq.Sample(*fq.PhaseSpace(1).base_law().draw(tile))
    >>> round(float(fq.estimate.parity(key, fq.PhaseSpace(1), Mixed()).mean))
    0
    """

    @abc.abstractmethod
    def draw(self, tile: Tile) -> Sample:
        """One point and weight for each lane."""

    def gather(self, tile: Tile, look: Callable[[Sample], Out]) -> Out:
        """Σ look(part), over the weighted points that make one draw. Usually there is one."""
        return look(self.draw(tile))

    def baseline(self) -> float:
        """1 if the points follow the reference distribution, where w − 1 may weigh a moment."""
        return 0.0

    def sizes(self, tile: Tile) -> Float[Array, "lanes"]:
        # How many shots each draw stands for.
        return jnp.ones(tile.lanes)


class Rejection(Sampler):
    """The paper's method: draws from a cube, of weight 0 outside the domain."""

    proposal: Proposal
    weigher: Weigher | None

    def draw(self, tile: Tile) -> Sample:
        (x, log_det), weight, accepted = self.proposal.draw(tile)
        if self.weigher is None:
            return Sample(x, log_det, weight, None, accepted)
        x = tile.stage(lambda: x)
        w = self.weigher(x, tile)
        return Sample(x, log_det, weight * w, w, accepted)


class Importance(Sampler):
    """Draws from the reference distribution, with weight w. They do not depend on the state."""

    distribution: Distribution
    weigher: Weigher | None
    subtracted: float = eqx.field(static=True, default=0.0)

    def baseline(self) -> float:
        return self.subtracted

    def draw(self, tile: Tile) -> Sample:
        x, log_det = lax.stop_gradient(self.distribution.draw(tile))
        weigh = self.weigher
        w = None if weigh is None else tile.stage(lambda: weigh(x, tile))
        return Sample(x, log_det, w, w)


class Direct(Sampler):
    """Draws from Q itself. `weigher` is given only if an observable needs w."""

    distribution: Distribution
    state: QSampler
    weigher: Weigher | None

    def draw(self, tile: Tile) -> Sample:
        x, log_det = self.state.draw(self.distribution, tile)
        return Sample(x, log_det, None, None if self.weigher is None else self.weigher(x, tile))
