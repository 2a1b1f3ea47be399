"""The groups of a simulation, shared among cores, devices and processes.

A group's numbers depend on the key and on its own index alone, and not on the sharing.
"""

import functools
import importlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
from jax import Device
from jaxtyping import Float, PyTree
from threadpoolctl import ThreadpoolController

# From (what the groups share, what one has of its own) to that one's results.
Kernel = Callable[[PyTree, PyTree], PyTree]
Flat = Float[np.ndarray, "numbers"]


@dataclass(frozen=True)
class Workers:
    """A CPU takes one group at a time on each of its `devices`, and an accelerator its share.

    `gather` gives every process the numbers of all. `between` is called as the groups finish.
    """

    devices: Sequence[Device]
    process: int = 0
    processes: int = 1
    gather: Callable[[Flat], Float[np.ndarray, "processes numbers"]] | None = None
    between: Callable[[], None] = lambda: None

    @classmethod
    def local(cls) -> "Workers":
        """Every core, or every accelerator, of this process."""
        devices = jax.local_devices()
        if devices[0].platform != "cpu":
            return cls(devices)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return cls(devices[:1] * (cores or 1))

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def compiled(self, kernel: Kernel) -> Kernel:
        """For one group on a CPU, and for a first axis of groups on an accelerator."""
        return _compiled(kernel, self.on_cpu)

    def map(self, kernel: Kernel, shared: PyTree, own: PyTree) -> PyTree:
        """The results on the host, in double precision. Their first axis is the group."""
        groups = len(jax.tree.leaves(own)[0])
        # Where the groups do not divide evenly, the last is repeated.
        mine = np.minimum(_shares(groups, self.processes)[self.process], groups - 1)
        if self.on_cpu:
            # Threads can share one device, for which the kernel is then compiled only once.
            tasks = [(self.devices[0], group) for group in mine]
        else:
            shares = np.minimum(_shares(len(mine), len(self.devices)), len(mine) - 1)
            tasks = list(zip(self.devices, mine[shares], strict=True))
        placed = {device: jax.device_put(shared, device) for device in dict(tasks)}
        compiled = self.compiled(kernel)
        x64 = jax.config.values["jax_enable_x64"]

        def carry_out(device: Device, which: np.ndarray) -> PyTree:
            with jax.enable_x64(x64):
                found = compiled(placed[device], jax.tree.map(lambda a: a[which], own))
            return jax.tree.map(lambda a: np.asarray(a)[None] if self.on_cpu else a, found)

        parts = []
        # The groups fill the cores already, and LAPACK's own threads would wait for each other. A
        # library that uses OpenMP must be told so in each thread.
        one_thread = functools.partial(_linear_algebra().limit, limits=1, user_api="blas")
        pool = ThreadPoolExecutor(len(self.devices), initializer=one_thread)
        try:
            with one_thread():
                for part in pool.map(carry_out, *zip(*tasks, strict=True)):
                    parts.append(part)
                    self.between()
        finally:
            pool.shutdown(cancel_futures=True)
        found = jax.tree.map(lambda *arrays: _joined(arrays)[: len(mine)], *parts)
        if self.gather is not None:
            everyone = (refilled(found, row) for row in self.gather(flattened(found)))
            found = jax.tree.map(lambda *arrays: np.concatenate(arrays), *everyone)
        return jax.tree.map(lambda a: a[:groups], found)


def shapes_of(kernel: Kernel, shared: PyTree, own: PyTree) -> PyTree:
    """Those of one group's results. The trace is kept, and serves the first round."""
    return _compiled(kernel, True).eval_shape(shared, own)  # type: ignore[attr-defined]


@functools.cache
def _linear_algebra() -> ThreadpoolController:
    # JAX calls SciPy's LAPACK, which must be loaded to be found.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


def _shares(count: int, parts: int) -> np.ndarray:
    return np.arange(parts * -(-count // parts)).reshape(parts, -1)


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    wide = {"f": float, "c": complex}.get(arrays[0].dtype.kind, arrays[0].dtype)
    return np.concatenate(arrays, dtype=wide)


@functools.cache
def _compiled(kernel: Kernel, one_group: bool) -> Kernel:
    def precisely(shared: PyTree, own: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return kernel(shared, own)

    return jax.jit(precisely if one_group else jax.vmap(precisely, (None, 0)))


def flattened(tree: PyTree) -> Flat:
    """All its numbers, end to end."""
    leaves = map(np.ravel, jax.tree.leaves(tree))
    return np.concatenate([a.view(float) if a.dtype == complex else a for a in leaves], dtype=float)


def refilled(tree: PyTree, flat: Flat) -> PyTree:
    """The inverse of `flattened`, for a tree of these shapes and types."""
    leaves, structure = jax.tree.flatten(tree)
    ends = np.cumsum([a.size * (1 + (a.dtype == complex)) for a in leaves])
    if ends[-1] != len(flat):
        raise ValueError("the numbers do not fit")
    filled = [
        (part.copy().view(complex) if a.dtype == complex else part.astype(a.dtype)).reshape(a.shape)
        for a, part in zip(leaves, np.split(flat, ends[:-1]), strict=True)
    ]
    return jax.tree.unflatten(structure, filled)
