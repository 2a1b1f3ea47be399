"""The groups of a simulation, shared among cores, devices and processes.

A group's numbers depend on the key and on its own index alone, and not on the sharing. The runs of
one round, such as those at three time steps, are handed over together. Each has its own launches,
so an accelerator can work on one while the host attends to another.
"""

import contextlib
import functools
import importlib
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Device
from jaxtyping import Array, Float, Int, PyTree
from threadpoolctl import ThreadpoolController

from fermiq_jax.common.trees import flattened, refilled
from fermiq_jax.kernels.compiler_options import compiler_options
from fermiq_jax.kernels.tiling import current_platform, device_memory

# From (what the groups share, what one carries, what it has of its own) to (what it carries on,
# its results).
Kernel = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
Flat = Float[np.ndarray, "numbers"]
# Of a device's memory. The rest is for the error of the estimate, and for what stays there.
_USED_SHARE = 0.6


class Work(NamedTuple):
    """A kernel, and its arguments for all the groups of one run."""

    kernel: Kernel
    shared: PyTree
    carried: PyTree
    own: PyTree


class Launch(NamedTuple):
    """Some groups that one device takes at once. A short launch repeats its last group."""

    device: Device
    groups: tuple[int, ...]


@dataclass(frozen=True)
class OnDevices:
    """An array over the groups that stays where it was computed, until NumPy asks for it."""

    launches: list[Launch]
    parts: list[Array]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(_by_group(self.launches, *self.parts), dtype)


@dataclass
class Workers:
    """A CPU takes one group at a time on each of its `devices`, and an accelerator many.

    `gather` gives every process the numbers of all. `between` is called as the groups finish.
    """

    devices: Sequence[Device]
    process: int = 0
    processes: int = 1
    gather: Callable[[Flat], Float[np.ndarray, "processes numbers"]] | None = None
    between: Callable[[], None] = lambda: None
    platform: str = field(default_factory=current_platform)
    # How often a device was full, and how many groups it then had in all its launches.
    halvings: int = 0
    last_at_once: int = 1

    @classmethod
    def local(cls) -> "Workers":
        """Every core, or every accelerator, of this process."""
        devices = jax.local_devices(backend="cpu" if current_platform() == "cpu" else None)
        if current_platform() != "cpu":
            return cls(devices)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return cls(devices[:1] * (cores or 1))

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def count(self) -> int:
        """The devices of all the processes."""
        return len(self.devices) * self.processes

    @property
    def room(self) -> float:
        """The bytes that the launches on one device may take."""
        return _USED_SHARE * device_memory(self.devices[0])

    def at_once(self, groups: int, bytes_of_each: float) -> int:
        """How many of so many groups a device takes in one launch."""
        if self.on_cpu:
            return 1
        own = -(-groups // self.count)
        fitting = max(int(min(self.room / bytes_of_each, own)) >> self.halvings, 1)
        return -(-own // -(-own // fitting))

    def side_by_side(self, runs: int, bytes_of_a_launch: float) -> int:
        """How many of so many runs may have a launch on one device at the same time."""
        if self.on_cpu or self.halvings:
            return 1
        return max(int(min(self.room / bytes_of_a_launch, runs)), 1)

    def narrow(self) -> bool:
        """Take half as many groups at once from now on, if there were several."""
        self.halvings += 1
        return self.last_at_once > 1

    def map(
        self, runs: Sequence[Work], at_once: int, bytes_of_each: float
    ) -> list[tuple[PyTree, PyTree]]:
        """For each run what is carried on, and the results on the host in float64, by group."""
        side_by_side = self.side_by_side(len(runs), at_once * bytes_of_each)
        self.last_at_once = at_once * side_by_side
        tasks = [self._tasks(work, at_once) for work in runs]
        # Every run begins at once, so that those with other shapes compile side by side too.
        order = [(run, place) for run, own in enumerate(tasks) for place in range(len(own))]
        order.sort(key=lambda task: task[1] >= len(self._places))
        parts = {}
        # The groups fill the cores already, and LAPACK's own threads would wait for each other. A
        # library that uses OpenMP must be told so in each thread.
        one_thread = _limit_threads if self.on_cpu else contextlib.nullcontext
        pool = ThreadPoolExecutor(len(self.devices) * side_by_side, initializer=one_thread)
        try:
            with one_thread():
                futures = {(run, place): pool.submit(tasks[run][place]) for run, place in order}
                for task, future in futures.items():
                    parts[task] = future.result()
                    self.between()
        finally:
            pool.shutdown(cancel_futures=True)
        return [
            self._joined(work, [parts[run, place] for place in range(len(tasks[run]))], at_once)
            for run, work in enumerate(runs)
        ]

    def _tasks(self, work: Work, at_once: int) -> list[Callable[[], PyTree]]:
        """One for each launch of this process."""
        kernel, shared, carried, own = work
        launches = self._launches(self.process, work, at_once)
        placed = {device: jax.device_put(shared, device) for device in dict(launches)}
        is_in_place = isinstance(carried, OnDevices) and carried.launches == launches
        on_host = None if is_in_place else jax.tree.map(np.asarray, carried)
        program = program_of(kernel, self.platform)
        x64 = jax.config.values["jax_enable_x64"]

        def carry_out(place: int) -> PyTree:
            device, which = launches[place]
            rows = which[0] if self.on_cpu else np.array(which)
            given, mine = jax.tree.map(lambda a: a[rows], (on_host, own))
            given = carried.parts[place] if is_in_place else jax.device_put(given, device)
            with jax.enable_x64(x64):
                found = program(placed[device], given, mine)
            if self.on_cpu:
                return jax.tree.map(lambda a: np.asarray(a)[None], found)
            return found[0], jax.device_get(found[1])

        return [functools.partial(carry_out, place) for place in range(len(launches))]

    def _joined(self, work: Work, parts: list[PyTree], at_once: int) -> tuple[PyTree, PyTree]:
        """From the launches of this process, and of any others."""
        if self.gather is not None:
            parts = jax.tree.map(_widened, parts)
            rows = self.gather(flattened(parts))
            parts = [part for row in rows for part in refilled(parts, row)]
        launches = [own for p in range(self.processes) for own in self._launches(p, work, at_once)]
        joined = functools.partial(_by_group, launches)
        kept, results = zip(*parts, strict=True)
        stays = work.carried is not None and not self.on_cpu and self.gather is None
        kept = OnDevices(launches, list(kept)) if stays else jax.tree.map(joined, *kept)  # type: ignore[assignment]
        return kept, jax.tree.map(_widened, jax.tree.map(joined, *results))

    @property
    def _places(self) -> Sequence[Device]:
        # Threads can share one device, for which the kernel is then compiled only once.
        return self.devices[:1] if self.on_cpu else self.devices

    def _launches(self, process: int, work: Work, at_once: int) -> list[Launch]:
        """Every process makes as many, and its devices take turns."""
        groups = len(jax.tree.leaves(work.own)[0])
        share = -(-groups // (self.processes * at_once))
        numbers = np.arange(process * share * at_once, (process + 1) * share * at_once)
        rows = np.minimum(numbers, groups - 1).reshape(share, at_once)
        return [*map(Launch, itertools.cycle(self._places), map(tuple, rows.tolist()))]


def _limit_threads() -> contextlib.AbstractContextManager[object]:
    return _linear_algebra().limit(limits=1, user_api="blas")


@functools.cache
def _linear_algebra() -> ThreadpoolController:
    # JAX calls SciPy's LAPACK, which must be loaded to be found.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


def _by_group(launches: list[Launch], *parts: PyTree) -> np.ndarray:
    return np.concatenate(parts)[: launches[-1].groups[-1] + 1]


def _widened(a: Array | np.ndarray) -> np.ndarray:
    return np.asarray(a, {"f": float, "c": complex}.get(a.dtype.kind, a.dtype))


@functools.cache
def of_one_group(kernel: Kernel) -> Kernel:
    """It is traced once, for the shapes of its results and for every kind of launch."""

    def precisely(*arguments: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return kernel(*arguments)

    return jax.jit(precisely)


@functools.cache
def program_of(kernel: Kernel, platform: str) -> Kernel:
    """For one group on a CPU, and for a first axis of groups on an accelerator."""
    if platform == "cpu":
        return of_one_group(kernel)
    every = jax.vmap(of_one_group(kernel), (None, 0, 0))
    return jax.jit(every, compiler_options=compiler_options(platform))


def counts_in_round(done: int, samples: int, groups: int, most: int) -> Int[np.ndarray, "groups"]:
    """Each group's samples in the next round. Sample i belongs to group i mod groups."""
    return np.clip(-(-(samples - done - np.arange(groups)) // groups), 0, most).astype(np.int32)
