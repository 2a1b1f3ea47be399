"""A plan beside the machine: its devices, memory and disk, checked before the first draw."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from fermiq_jax.common.arrays import real_dtype
from fermiq_jax.config.plan import Plan, RunPlan, make_plan
from fermiq_jax.config.simulation import SimulationPlan
from fermiq_jax.config.sweep import Sweep
from fermiq_jax.engine.tasks import Task
from fermiq_jax.errors import InputError, collect_warnings
from fermiq_jax.kernels.tiling import device_memory, has_quick_doubles
from fermiq_jax.runs.hardware import machine
from fermiq_jax.runs.hardware.devices import Hardware, choose_hardware, use_every_core
from fermiq_jax.spaces.closed_forms import log_cube_volume, log_volume
from fermiq_jax.spaces.space import Space

_BASE_BYTES = 500e6
# The arrays that a kernel holds at once, each at most the size of its largest.
_LIVE_ARRAYS = 16
# A mean, an error and an exact value: as arrays, as Python floats and as text.
_BYTES_PER_NUMBER = 450
_WRITTEN_PER_NUMBER = 150
# The points of a sweep on one card. More would only wait for the interpreter.
_MOST_SIDE_BY_SIDE = 4


class Placement(NamedTuple):
    """`disk` is the most that the run will write. So many like it may sample `side_by_side`."""

    hardware: Hardware
    memory: float
    disk: float
    side_by_side: int


def prepare(sweep: Sweep) -> tuple[Plan, list[Placement]]:
    """Devices are chosen first, as their number is fixed once JAX holds an array."""
    if any(run.config.devices not in ("auto", 1) for run in sweep.runs):
        use_every_core()
    chosen = []
    said = list[str]()
    for point in sweep.runs:
        with point.locating(), collect_warnings(said):
            config = point.config
            chosen.append(
                choose_hardware(config.platform, config.devices, config.precision, config.kernels)
            )
    plan = make_plan(sweep)
    plan.runs[0].warnings.extend(said)
    placements = []
    results = 0
    available = machine.usable_memory()
    for run, point, hardware in zip(plan.runs, sweep.runs, chosen, strict=True):
        has_chains = isinstance(run, SimulationPlan) and run.method in ("determinant", "projector")
        # Chains in float32 need five times the blocks, so they gain nothing on such a card.
        if has_chains and point.config.precision == "auto" and has_quick_doubles(hardware.platform):
            hardware = dataclasses.replace(hardware, precision="float64")
        kept, working, numbers, draws = _footprint(run, hardware)
        results += _BYTES_PER_NUMBER * numbers
        memory = _BASE_BYTES + kept + results
        with run.locating():
            if hardware.platform == "cpu":
                memory += working * len(hardware.mesh.local_devices)
            else:
                _require_memory(
                    working, device_memory(hardware.mesh.local_devices[0]), "the device's "
                )
            _require_memory(memory, available, "")
        count = 1
        if isinstance(run, SimulationPlan):
            count = _side_by_side(hardware, working, 1 + (available - memory) / kept)
        disk = draws + _WRITTEN_PER_NUMBER * numbers
        placements.append(Placement(hardware, memory, disk, count))
    return plan, placements


def _side_by_side(hardware: Hardware, working: float, on_the_host: float) -> int:
    """One simulation fills the cores of a CPU, and several processes must keep step."""
    if hardware.platform == "cpu" or jax.process_count() > 1:
        return 1
    on_the_device = device_memory(hardware.mesh.local_devices[0]) / 2 / working
    return max(int(min(_MOST_SIDE_BY_SIDE, on_the_device, on_the_host)), 1)


def _require_memory(needed: float, available: float, whose: str) -> None:
    if needed > available:
        sizes = f"{machine.in_bytes(needed)} of {whose}memory, and {machine.in_bytes(available)}"
        fix = "use fewer modes, chains, runs or devices, or a smaller estimate"
        raise InputError(f"this needs about {sizes} is available; {fix}", "estimate")


def _footprint(
    run: RunPlan | SimulationPlan, hardware: Hardware
) -> tuple[float, float, int, float]:
    """The bytes on the host and on a device, its result's numbers, and the bytes of its draws."""
    if isinstance(run, SimulationPlan):
        from fermiq_jax.runs.simulating import footprint

        with run.locating(), hardware.preparing(), collect_warnings([]):
            return *footprint(run, hardware), run.snapshot_bytes
    numbers = sum(o.numbers for task in run.tasks for o in task.observables.values())
    kept, working = np.max([_task_bytes(task, run, hardware) for task in run.tasks], axis=0)
    return kept, working, numbers * max(len(run.at_times), 1), _disk_bytes(run, hardware)


def require_disk(plan: Plan, placements: list[Placement], folder: Path) -> None:
    """A run with a target error is asked again once it knows how many draws it has."""
    pairs = zip(plan.runs, placements, strict=True)
    with plan.runs[0].locating():
        machine.require_room(
            sum(p.disk for run, p in pairs if run.saved_streams and not run.target_error), folder
        )


def row_bytes(space: Space, hardware: Hardware) -> int:
    """The size of one saved draw."""
    with hardware.sampling():
        return space.point.size * space.point.dtype.itemsize + 2 * real_dtype().itemsize + 8


def _disk_bytes(run: RunPlan, hardware: Hardware) -> float:
    space = run.request.space
    rows = 0.0
    for method in run.saved_streams:
        kept = (
            log_volume(space.modes) - log_cube_volume(space.modes) if method == "rejection" else 0
        )
        rows += run.samples * math.exp(kept)
    return rows * row_bytes(space, hardware)


def _task_bytes(task: Task, run: RunPlan, hardware: Hardware) -> tuple[float, float]:
    with hardware.sampling():
        floats = _LIVE_ARRAYS * task.cost.floats * task.cost.tiling(task.samples).lanes
    devices = len(hardware.mesh.local_devices)
    tiles = floats * np.dtype(hardware.precision).itemsize
    # The host gathers the means and variances of its own devices, and of every other process.
    totals = (
        16 * sum(o.numbers for o in task.observables.values()) * (devices + jax.process_count())
    )
    solved = run.system.hamiltonian is not None
    return totals + run.system.placeholder.bytes_to_prepare(task.space, devices, solved), tiles
