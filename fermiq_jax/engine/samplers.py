"""Samplers turn a tile of counters into points and weights."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from fermiq_jax.experiment.records import Stored
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.base_law import BaseLaw
from fermiq_jax.spaces.cube import draw_cube
from fermiq_jax.states.state import QSampler, Weigher

Scalar = Float[Array | np.ndarray, ""]


class Sample(NamedTuple):
    """The mean of weight · f(x) over draws estimates the integral of f.

    A weight of None is 1. `w` is the state's part of it, if it was computed.
    """

    x: Float[Array, "n n lanes"]
    log_det: Float[Array, "lanes"]
    weight: Float[Array, "lanes"] | None = None
    w: Float[Array, "lanes"] | None = None
    accepted: Bool[Array, "lanes"] | None = None


class Sampler(eqx.Module):
    @abc.abstractmethod
    def draw(self, tile: Tile) -> Sample: ...


class Rejection(Sampler):
    """Cube draws, with weight exp(log_scale) S w inside the domain."""

    modes: int = eqx.field(static=True)
    k: Scalar
    s: Scalar
    log_scale: Scalar
    weigher: Weigher | None

    def draw(self, tile: Tile) -> Sample:
        x, accepted, log_det, half_norm = draw_cube(self.modes, tile)
        # Rejected draws count for nothing. Shrinking them into the domain keeps f(x) finite.
        x = x * jnp.where(accepted, 1, 0.5 / self.modes).astype(x.dtype)
        log_weight = (self.k * log_det - self.s * half_norm) / 2 + self.log_scale
        weight = tile.stage(lambda: jnp.where(accepted, jnp.exp(log_weight), 0))
        if self.weigher is None:
            return Sample(x, log_det, weight, None, accepted)
        x = tile.stage(lambda: x)
        w = self.weigher(x, tile)
        return Sample(x, log_det, weight * w, w, accepted)


class Importance(Sampler):
    """Draws from the base law, with weight w. They do not depend on the state."""

    law: BaseLaw
    weigher: Weigher | None

    def draw(self, tile: Tile) -> Sample:
        x, log_det = lax.stop_gradient(self.law.draw(tile))
        w = None if self.weigher is None else tile.stage(lambda: self.weigher(x, tile))  # type: ignore[misc]
        return Sample(x, log_det, w, w)


class Direct(Sampler):
    """Draws from Q itself. `weigher` is given only if an observable needs w."""

    law: BaseLaw
    state: QSampler
    weigher: Weigher | None

    def draw(self, tile: Tile) -> Sample:
        x, log_det = self.state.draw(self.law, tile)
        return Sample(x, log_det, None, None if self.weigher is None else self.weigher(x, tile))


class Replay(Sampler):
    """Draw i is row i of a stored batch."""

    stored: Stored

    def draw(self, tile: Tile) -> Sample:
        rows = tile.low.astype(jnp.int32) + lax.iota(jnp.int32, tile.plan.lanes)
        x, weight = tile.stage(Replay._take, self, jnp.minimum(rows, len(self.stored) - 1))
        return Sample(x, jnp.zeros(tile.plan.lanes), weight)

    def _take(self, rows: Array) -> tuple[Array, Array | None]:
        return self.stored._take(rows)


class NoPoints(Sampler):
    """For an observable that makes its own draws."""

    def draw(self, tile: Tile) -> Sample:
        return Sample(jnp.zeros((0, 0, tile.plan.lanes)), jnp.zeros(tile.plan.lanes))
