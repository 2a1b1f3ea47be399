"""A tile's totals as a few plain tables, so that an accelerator needs few launches to make them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.engine.moments import Moments, Totals


def tabulate(totals: Totals) -> dict[int, Float[Array, "5 rows"]]:
    """The `Moments` and the sum of every value, with one reduction for each size of group."""
    rows = {totals.tally.shape[-1]: [totals.tally]}
    counts = {}
    for moments in totals.moments.values():
        counts[groups := len(moments.count)] = moments.count
        rows.setdefault(groups, []).extend(
            a.reshape(-1, groups) for a in jax.tree.leaves(moments.mean)
        )

    def merge(a: tuple, b: tuple) -> tuple:
        return *Moments(*a[:4]).merge(Moments(*b[:4])), a[4] + b[4]

    def table(groups: int) -> Array:
        values = jnp.concatenate(rows[groups])
        count = jnp.broadcast_to(counts.get(groups, 1.0), values.shape).astype(values.dtype)
        columns = count, jnp.minimum(count, 1), values, jnp.zeros_like(values), values
        return jnp.stack(lax.reduce(columns, (np.zeros((), values.dtype),) * 5, merge, [1]))

    return {groups: table(groups) for groups in rows}


def untabulate(tables: dict[int, Float[Array, "tiles 5 rows"]], shapes: Totals) -> Totals:
    """Totals with the tiles on their last axis."""
    used = dict.fromkeys(tables, 0)

    def take(like: Numbers) -> Array:
        start = used[like.shape[-1]]
        groups = like.shape[-1]
        used[groups] += like.size // groups
        rows = jnp.moveaxis(tables[groups][..., start : used[groups]], 0, -1)
        return rows.reshape(5, *like.shape[:-1], len(tables[groups]))

    tally = take(shapes.tally)[4]
    moments = {}
    for name, like in shapes.moments.items():
        parts = jax.tree.map(take, like.mean)
        count, groups = tables[len(like.count)][:, :2, -1].T
        mean, spread = (jax.tree.map(lambda a, i=i: a[i], parts) for i in (2, 3))
        moments[name] = Moments(count, groups, mean, spread)
    return Totals(moments, tally)
