"""Batches of draws, shared among devices and brought back to the host in order.

A batch is a range of draw numbers, which is cut into one range for each device. Each returns its
means and sums of squared deviations, and the host merges those in float64 (engine/moments.py).
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from fermiq_jax.common.trees import flattened, refilled
from fermiq_jax.engine.accumulate import on_each_device
from fermiq_jax.engine.loop import Job
from fermiq_jax.engine.moments import Totals
from fermiq_jax.kernels.compiler_options import compiler_options
from fermiq_jax.runs.hardware import hosts
from fermiq_jax.runs.hardware.devices import Hardware

# (job, key, high, low, count), as `fold` takes them.
Kernel = Callable[[Job, Array, Array, Array, Array], PyTree]

_WORD = 2**32


class Batch(NamedTuple):
    """The draws start … stop − 1."""

    start: int
    stop: int


def batches(start: int, stops: Iterable[int], size: int) -> Iterator[Batch]:
    """Their edges do not depend on `start`, so a resumed run rounds as an unbroken one does."""
    for stop in stops:
        while start < stop:
            edge = min(stop, (start // size + 1) * size, (start // _WORD + 1) * _WORD)
            yield Batch(start, edge)
            start = edge


class Stream:
    """Runs a kernel on every device. Each result has a first axis over the devices."""

    def __init__(self, kernel: Kernel, job: Job, seed: int, hardware: Hardware) -> None:
        self.hardware = hardware
        self.group = job.group
        self.function = _compiled(kernel, hardware.mesh, hardware.platform)
        self.job, self.key = self.place((job, np.array(divmod(seed, _WORD), np.uint32)))

    def place(self, tree: PyTree) -> PyTree:
        everywhere = NamedSharding(self.hardware.mesh, PartitionSpec())

        def copy(leaf: PyTree) -> Array:
            leaf = np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))
            return jax.make_array_from_callback(leaf.shape, everywhere, lambda _: leaf)

        with self.hardware.sampling():
            return jax.tree.map(copy, tree)

    def shares(self, batch: Batch) -> np.ndarray:
        """Each device's first draw, and the end of the last one's."""
        devices = self.hardware.mesh.size
        share = -(-(batch.stop - batch.start) // (devices * self.group)) * self.group
        return np.minimum(batch.start + share * np.arange(devices + 1), batch.stop)

    def empty(self) -> PyTree:
        """Zeros on the host, in the shapes of one device's result."""
        with self.hardware.sampling():
            table = np.zeros((self.hardware.mesh.size, 3), np.uint32)
            shapes = self.function.eval_shape(self.job, self.key, table)  # type: ignore[attr-defined]
        return jax.tree.unflatten(
            shapes.structure, [np.zeros(a.shape[1:])[()] for a in shapes.leaves]
        )

    def launch(self, batch: Batch, job: Job | None = None) -> PyTree:
        edges = self.shares(batch)
        table = np.stack([*np.divmod(edges[:-1], _WORD), np.diff(edges)], axis=1).astype(np.uint32)
        with self.hardware.sampling():
            parts = self.function(self.job if job is None else job, self.key, table)
        return jax.tree.unflatten(parts.structure, parts.leaves)


def fetched(launched: Iterable[tuple[Batch, PyTree]]) -> Iterator[tuple[Batch, PyTree]]:
    """Stays one batch ahead, so that the devices work while the host merges."""
    for (batch, pending), _ in itertools.pairwise(itertools.chain(launched, [None])):  # type: ignore[misc]
        yield batch, own_parts(pending)


class _Unnamed(eqx.Module):
    """JAX writes the names of results into a program. Without them, equal programs compile once."""

    leaves: list[Array]
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)


@functools.lru_cache(maxsize=16)
def _compiled(kernel: Kernel, mesh: Mesh, platform: str) -> Callable[..., _Unnamed]:
    def on_device(device: Array, job: Job, key: Array, table: Array) -> PyTree:
        high, low, count = table[device]
        return kernel(job, key, high, low, count.astype(np.int32))

    def step(job: Job, key: Array, table: Array) -> _Unnamed:
        return _Unnamed(*jax.tree.flatten(on_each_device(on_device, mesh, job, key, table)))

    return jax.jit(step, compiler_options=compiler_options(platform))


def own_parts(parts: PyTree) -> PyTree:
    """Those of this process's devices, on the host."""

    def own(array: Array) -> np.ndarray:
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
        return np.concatenate([shard.data for shard in shards])

    return jax.tree.map(own, parts)


def merged(parts: Totals) -> Totals:
    """The totals of all devices, in float64. Each process merges its own before they meet."""
    leaves, structure = jax.tree.flatten(parts.on_host())
    by_device = (jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True))
    totals = functools.reduce(Totals.merge, by_device)
    if jax.process_count() == 1:
        return totals
    return functools.reduce(
        Totals.merge, (refilled(totals, row) for row in hosts.from_all(flattened(totals)))
    )
