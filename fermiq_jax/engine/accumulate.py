"""All the draws of a job in one traced computation, with its derivative, on one or many devices.

The mean Σ weight · f(X) / draws is summed in blocks. Its derivative is that of the weights alone,
since the draws do not depend on the state: ∂ E_p[w f] = E_p[f ∂w]. A second pass makes the same
draws again from their counters, so a gradient stores nothing for each draw.
"""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from fermiq_jax.engine.loop import Job, fold
from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.kernels.tile import Tile, Words, block_of_draws


def on_each_device(function: Callable[..., PyTree], mesh: Mesh | None, *shared: PyTree) -> PyTree:
    """function(device index, *shared) on every device, stacked along a new first axis."""

    def stacked(index: Array, *shared: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a[None], function(index[0], *shared))

    if mesh is None:
        return stacked(jnp.zeros(1, jnp.uint32), *shared)
    split = PartitionSpec(mesh.axis_names)
    whole = PartitionSpec()
    mapped = jax.shard_map(
        stacked,
        mesh=mesh,
        in_specs=(split, *(whole for _ in shared)),
        out_specs=split,
        check_vma=False,
    )
    return mapped(jnp.arange(mesh.size, dtype=jnp.uint32), *shared)


@eqx.filter_jit
def accumulate(job: Job, key: Words, samples: int, mesh: Mesh | None) -> Totals:
    """The totals of draws 0 … samples − 1."""
    with jax.numpy_rank_promotion("allow"):
        if mesh is None:
            return _totals(job, key, samples, None)
        # The merge over devices is written for axes whose sharding JAX chooses.
        automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        with jax.sharding.use_abstract_mesh(automatic.abstract_mesh):
            totals = _totals(job, key, samples, automatic)
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.reshard(totals, PartitionSpec()) if explicit else totals


def _fold_size(job: Job, samples: int, devices: int) -> int:
    share = max(job.tiling.lanes, samples // (8 * devices))
    return min(job.longest_fold, 1 << share.bit_length() - 1)


@eqx.filter_custom_jvp
def _totals(job: Job, key: Words, samples: int, mesh: Mesh | None) -> Totals:
    devices = 1 if mesh is None else mesh.size
    size = _fold_size(job, samples, devices)

    def device_totals(device: Array, job: Job, key: Words) -> Totals:
        @jax.jit
        def block(index: Array) -> Totals:
            return fold(job.for_folds_of(size), key, *block_of_draws(index, size, samples))

        def step(index: Array, carry: tuple[Totals, Totals]) -> tuple[Totals, Totals]:
            # Kahan's summation: late increments are below float32's resolution of the totals.
            totals, lost = carry
            change = jax.tree.map(jnp.add, totals.increment(block(index * devices + device)), lost)
            updated = jax.tree.map(jnp.add, totals, change)
            return updated, jax.tree.map(lambda c, u, t: c - (u - t), change, updated, totals)

        empty = jax.tree.map(jnp.zeros_like, block.eval_shape(device))
        rounds = jnp.uint32(-(-samples // (size * devices)))
        return lax.fori_loop(jnp.uint32(0), rounds, step, (empty, empty))[0]

    moments, tally = on_each_device(device_totals, mesh, job, key)
    by_device = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), moments)
    return Totals({name: m.pooled() for name, m in by_device.items()}, tally.sum(axis=0))


@_totals.def_jvp
def _totals_jvp(primals: tuple, tangents: tuple) -> tuple[Totals, Totals]:
    """A second pass that only adds, so reverse mode keeps nothing per tile but its index."""
    job, key, samples, mesh = primals
    totals = _totals(job, key, samples, mesh)
    devices = 1 if mesh is None else mesh.size
    # The same pools as the first pass had, or the error would have another's derivative.
    tiling = job.for_folds_of(_fold_size(job, samples, devices)).tiling
    lanes = tiling.lanes
    tiles = -(-samples // (lanes * devices))
    inner = math.isqrt(tiles - 1) + 1
    tiling = dataclasses.replace(tiling, differentiable=True)
    leaves, structure = jax.tree.flatten(job)
    changes = structure.flatten_up_to(tangents[0])  # type: ignore[attr-defined]
    moving = {i: change for i, change in enumerate(changes) if change is not None}
    centres = {name: m.mean for name, m in totals.moments.items()}

    def device_sums(device: Array, leaves: list, moving: dict, key: Words, centres: dict) -> PyTree:
        def tile_sums(index: Array) -> PyTree:
            tile = Tile(key, *block_of_draws(index * devices + device, lanes, samples), tiling)

            def sums(varied: dict) -> PyTree:
                rebuilt = jax.tree.unflatten(
                    structure, [varied.get(i, a) for i, a in enumerate(leaves)]
                )
                seen = rebuilt.observe(tile)[0]
                return {name: _sums(seen[name], centres[name]) for name in seen}

            with jax.numpy_rank_promotion("allow"):
                return jax.jvp(sums, ({i: jnp.asarray(leaves[i]) for i in moving},), (moving,))[1]

        blank = jax.tree.map(jnp.zeros_like, {name: (c, c) for name, c in centres.items()})

        def add_up(term: Callable[[Array], PyTree], length: int) -> PyTree:
            def add(sums: PyTree, index: Array) -> tuple[PyTree, None]:
                return jax.tree.map(jnp.add, sums, jax.checkpoint(term)(index)), None

            return lax.scan(add, blank, jnp.arange(length, dtype=jnp.uint32))[0]

        return add_up(
            lambda i: add_up(lambda j: tile_sums(i * inner + j), inner), -(-tiles // inner)
        )

    by_device = on_each_device(device_sums, mesh, leaves, moving, key, centres)
    zero = jnp.zeros_like(totals.tally[0])
    moments = {
        name: Moments(zero, zero, jax.tree.map(lambda a: a / float(samples), first), second)
        for name, (first, second) in jax.tree.map(lambda a: a.sum(axis=0), by_device).items()
    }
    return totals, Totals(moments, jnp.zeros_like(totals.tally))


def _sums(groups: tuple[PyTree, Array], centres: PyTree) -> tuple[PyTree, PyTree]:
    means, sizes = groups
    first = jax.tree.map(lambda m: jnp.sum(sizes * m, axis=-1), means)
    second = jax.tree.map(lambda m, c: jnp.sum(sizes * (m - c[..., None]) ** 2, -1), means, centres)
    return first, second
