"""Checking every run of a sweep, and its memory, before the first draw."""

import collections
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiq_jax.config.schema import Config
from fermiq_jax.config.sweep import Run, Sweep
from fermiq_jax.config.systems import System, build_system
from fermiq_jax.config.tasks import Task, plan_tasks
from fermiq_jax.errors import InputError, collect_warnings, under_key
from fermiq_jax.experiment.records import StoredFile
from fermiq_jax.runs import machine
from fermiq_jax.runs.devices import Hardware, choose_hardware, use_every_core
from fermiq_jax.runs.quantities import QUANTITIES, Setting
from fermiq_jax.states.state import State

_BASE_BYTES = 500e6
# The arrays that a kernel holds at once, each at most the size of its largest.
_LIVE_ARRAYS = 16
# A mean, an error and an exact value: as arrays, as Python floats and as text.
_BYTES_PER_NUMBER = 450


@dataclass(frozen=True)
class Outline:
    """What `fermiq check` shows of a run."""

    parameters: dict[str, Any]
    methods: dict[str, str]
    samples: int
    hardware: Hardware
    memory: float
    warnings: list[str]


class Built:
    """A config's system, with the warnings that building and solving it gave."""

    def __init__(self, config: Config) -> None:
        self.sections = config.modes, config.state, config.hamiltonian
        self.warnings: list[str] = []
        with collect_warnings(self.warnings):
            self.system: System = build_system(config)

    @functools.cached_property
    def source(self) -> Any:
        with collect_warnings(self.warnings), under_key("state"):
            return self.system.solve()


class Builder:
    """Keeps the latest system, which the next run of a sweep often shares."""

    def __init__(self, read_records: bool = False) -> None:
        self.read_records = read_records
        self.latest: Built | None = None

    def build(self, config: Config) -> Built:
        sections = config.modes, config.state, config.hamiltonian
        if self.latest is None or self.latest.sections != sections:
            self.latest = Built(config)
            if self.read_records and isinstance(file := self.latest.system.outline, StoredFile):
                with under_key("state", "path"):
                    collections.deque(file.batches(), maxlen=0)
        return self.latest


def outline_sweep(sweep: Sweep, builder: Builder) -> list[Outline]:
    if any(run.config.devices not in ("auto", 1) for run in sweep.runs):
        use_every_core()
    outlines, results, available = [], 0, machine.usable_memory()
    for run in sweep.runs:
        with run.locating():
            config = run.config
            hardware = choose_hardware(config.platform, config.devices, config.precision)
            warnings: list[str] = []
            with hardware.preparing(), collect_warnings(warnings):
                built = builder.build(run.config)
                setting, tasks = plan_tasks(run.config, built.system)
                working = max(_working_bytes(task, built.system, hardware) for task in tasks)
            numbers = (
                QUANTITIES[n].numbers(setting.space.modes)
                for n in QUANTITIES.keys() & run.config.estimate
            )
            results += _BYTES_PER_NUMBER * sum(numbers)
            memory = _BASE_BYTES + working + results
            if memory > available:
                sizes = f"{machine.in_bytes(memory)} of memory, and {machine.in_bytes(available)}"
                fix = "use fewer modes, runs or devices, or a smaller estimate"
                raise InputError(f"this needs about {sizes} is available; {fix}", "estimate")
        methods = {name: task.method for task in tasks for name in task.names}
        notes = built.warnings + warnings
        outlines.append(
            Outline(parameters(run, setting), methods, setting.samples, hardware, memory, notes)
        )
    return outlines


def parameters(run: Run, setting: Setting) -> dict[str, Any]:
    return {"modes": setting.space.modes, "k": setting.space.k, "s": setting.space.s} | run.swept


def _working_bytes(task: Task, system: System, hardware: Hardware) -> float:
    floats = _LIVE_ARRAYS * task.cost.floats * task.plan(hardware).lanes
    tiles = floats * np.dtype(hardware.precision).itemsize * len(hardware.mesh.local_devices)
    # Diagonalising holds some dozens of vectors, or a few dense matrices.
    in_fock_space = isinstance(system.outline, State) and system.outline._needs_eigenvalues
    return tiles + in_fock_space * min(96 * 4**system.modes, 1.5e9)
