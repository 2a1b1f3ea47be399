"""Stored points under a linear map of the Majoranas: a choice of modes, or a step in time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fermiq_jax.common.arrays import einsum
from fermiq_jax.engine.observable import Origin
from fermiq_jax.engine.samplers import Sample, Sampler
from fermiq_jax.engine.stored import Stored
from fermiq_jax.kernels.matrices.elimination import conjugate, multiply
from fermiq_jax.kernels.tile import Out, Tile
from fermiq_jax.spaces.marginal import marginal
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space


class Mapped(eqx.Module, Stored):
    """Each point X of `whole` becomes A X Aᵀ, where the rows of A are orthonormal.

    In the Slater space, φ becomes A φ.
    """

    whole: Stored
    matrix: Float[Array | np.ndarray, "kept n"]

    def __len__(self) -> int:
        return len(self.whole)

    @property
    def space(self) -> Space:
        if isinstance(self.whole.space, SlaterSpace):
            return self.whole.space
        return marginal(self.whole.space, len(self.matrix) // 2)

    @property
    def held(self) -> int:
        return self.whole.held

    settings = held

    @property
    def batch_rows(self) -> int:
        return self.whole.batch_rows

    @property
    def origin(self) -> Origin:
        floats = self.whole.space.point.size
        return self.whole.origin._replace(space=self.space, sparse=False, floats=floats)

    @property
    def calibration(self) -> Any:
        return getattr(self.whole, "calibration", None)

    @property
    def dropped(self) -> int:
        return getattr(self.whole, "dropped", 0)

    @property
    def points(self) -> Float[Array, "shots kept kept"]:
        if isinstance(self.space, SlaterSpace):
            return einsum("ap,tpq->taq", self.matrix, jnp.asarray(self.whole.points))  # type: ignore[attr-defined]
        return einsum("ap,tpq,bq->tab", self.matrix, jnp.asarray(self.whole.points), self.matrix)  # type: ignore[attr-defined]

    def calibrated(self, vacuum_records: Stored) -> "Mapped":
        """By records of all the modes, or by the same part of those."""
        whole = getattr(vacuum_records, "whole", vacuum_records)
        return Mapped(self.whole.calibrated(whole), self.matrix)  # type: ignore[attr-defined]

    def sampler(self, start: int, stop: int) -> Sampler:
        return _Mapping(self.whole.sampler(start, stop), self.matrix)


class _Mapping(Sampler):
    inner: Sampler
    matrix: Float[Array | np.ndarray, "kept n"]

    def draw(self, tile: Tile) -> Sample:
        return self._mapped(self.inner.draw(tile), tile)

    def gather(self, tile: Tile, look: Callable[[Sample], Out]) -> Out:
        return self.inner.gather(tile, lambda sample: look(self._mapped(sample, tile)))

    def sizes(self, tile: Tile) -> Float[Array, "lanes"]:
        return self.inner.sizes(tile)

    def _mapped(self, sample: Sample, tile: Tile) -> Sample:
        a = jnp.asarray(self.matrix, sample.x.dtype)
        x = multiply(a, sample.x) if jnp.iscomplexobj(a) else conjugate(tile, a, sample.x)
        return Sample(x, None, sample.weight)


def mapped(stored: Stored, matrix: Float[Any, "kept n"]) -> Mapped:
    if isinstance(stored, Mapped):
        return Mapped(stored.whole, einsum("ab,bc->ac", matrix, stored.matrix))
    return Mapped(stored, matrix)
