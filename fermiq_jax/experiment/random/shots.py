"""Records as the engine draws them: one setting in each lane, averaged over its shots.

The shots of one setting share its rotation, so they are not independent draws of Q. Their mean is,
and the error bar comes from the scatter of those means.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fermiq_jax.common.arrays import Numbers, real_dtype
from fermiq_jax.engine.samplers import Sample, Sampler
from fermiq_jax.experiment.ensembles.ensemble import Ensemble, Settings
from fermiq_jax.kernels.tile import Out, Tile, rows_of, tile_rows
from fermiq_jax.spaces.space import Space


class Layout(eqx.Module):
    """Setting g has `sizes[g]` shots, and its distinct outcomes run from `starts[g]` to the next.

    Outcome e followed the rotation `rows[e]`, and was that share of its setting's shots.
    """

    starts: Int[Numbers, "settings+1"]
    sizes: Float[Numbers, "settings"]
    rows: Int[Numbers, "outcomes"]
    shares: Float[Numbers, "outcomes"]
    longest: int = eqx.field(static=True)


class Shots(Sampler):
    """With no layout, each rotation is a setting of one shot. `chosen` may pick some settings."""

    rotations: Settings
    outcomes: Bool[Numbers, "outcomes m"]
    layout: Layout | None
    ensemble: Ensemble = eqx.field(static=True)
    space: Space = eqx.field(static=True)
    chosen: Int[Numbers, "some"] | None = None

    def draw(self, tile: Tile) -> Sample:
        rows = self._settings(tile, len(self.outcomes))
        return self.sample_of(tile, rows, rows)

    def gather(self, tile: Tile, look: Callable[[Sample], Out]) -> Out:
        if self.layout is None:
            return look(self.draw(tile))
        layout = jax.tree.map(jnp.asarray, self.layout)
        own = self._settings(tile, len(layout.sizes))
        first = layout.starts[own]
        count = jnp.where(tile.wanted, layout.starts[own + 1] - first, 0)

        @jax.jit
        def part(index: Array) -> Out:
            outcome = first + jnp.clip(index, 0, jnp.maximum(count - 1, 0))
            share = jnp.where(index < count, layout.shares[outcome].astype(real_dtype()), 0)
            return look(self.sample_of(tile, layout.rows[outcome], outcome)._replace(weight=share))

        def add(index: Array, sums: Out) -> Out:
            return jax.tree.map(jnp.add, sums, part(index))

        start = jnp.int32(0)
        most_outcomes = count.max()
        nothing = jax.tree.map(jnp.zeros_like, part.eval_shape(start))
        if not tile.tiling.differentiable:
            return lax.fori_loop(start, most_outcomes, add, nothing)

        def step(sums: Out, index: Array) -> tuple[Out, None]:
            return lax.cond(index < most_outcomes, add, lambda _, sums: sums, index, sums), None

        return lax.scan(jax.checkpoint(step), nothing, lax.iota(jnp.int32, layout.longest))[0]

    def sizes(self, tile: Tile) -> Float[Array, "lanes"]:
        if self.layout is None:
            return super().sizes(tile)
        return jnp.asarray(self.layout.sizes)[self._settings(tile, len(self.layout.sizes))]

    def _settings(self, tile: Tile, count: int) -> Int[Array, "lanes"]:
        if self.chosen is None:
            return tile_rows(tile, count)
        return rows_of(jnp.asarray(self.chosen), tile)

    def sample_of(self, tile: Tile, rows: Array, outcomes: Array) -> Sample:
        record = jnp.asarray(self.rotations)[rows], jnp.asarray(self.outcomes)[outcomes]
        points = functools.partial(self.ensemble.points, space=self.space)
        return Sample(tile.stage(points, *record), record=record)
