"""A simulation as a batch run: its rounds with checkpoints, and its entry in result.json."""

import time
from collections.abc import Callable
from contextlib import suppress

import jax
import numpy as np

from fermiq_jax.common.foreign import Json
from fermiq_jax.config.simulation import SimulationPlan
from fermiq_jax.errors import InputError, collect_warnings, warn
from fermiq_jax.runs.folder import Folder
from fermiq_jax.runs.hardware import hosts
from fermiq_jax.runs.hardware.devices import Hardware, make_room_for_code
from fermiq_jax.runs.progress import Reporter, forwarding_progress
from fermiq_jax.runs.summary import entry_of
from fermiq_jax.simulate.driver import Progress, Simulation, meets, rounds
from fermiq_jax.simulate.workers import Workers, flattened, refilled
from fermiq_jax.store.checkpoint_file import CONVERTED, Mark


def workers_of(hardware: Hardware, check_signals: Callable[[], None] = lambda: None) -> Workers:
    """Several processes look for signals together, so they do that only between rounds."""
    devices = hardware.mesh.local_devices
    if jax.process_count() == 1:
        return Workers(devices, between=check_signals)
    return Workers(devices, jax.process_index(), jax.process_count(), hosts.from_all)


def footprint(run: SimulationPlan, hardware: Hardware) -> tuple[float, int]:
    """The bytes that it works in, and how many numbers its result has."""
    simulation = run.make()
    workers = workers_of(hardware)
    with hardware.sampling():
        settings = simulation.choose_settings(run.samples, run.target_error, workers)
        shapes = simulation.sums_of_a_group(settings)
        working = simulation.working_bytes(settings)
    at_once = len(workers.devices) if workers.on_cpu else settings["groups"]
    sums = sum(a.size * np.result_type(a.dtype, float).itemsize for a in jax.tree.leaves(shapes))
    # The sums, those of a round, and a copy of both for the checkpoint.
    kept = 5 * settings["groups"] * (sums + simulation.chain_bytes(settings))
    numbers = sum(a.size for a in jax.tree.leaves(shapes[0]))
    # The Green's function is written with both spins, and in three forms.
    written = 16 if "greens_function" in simulation.estimators.named else 1
    return kept + working * at_once, numbers * written


def simulate(
    number: int,
    run: SimulationPlan,
    hardware: Hardware,
    folder: Folder,
    reporter: Reporter,
    label: str,
    check_signals: Callable[[], None],
) -> Json:
    """From wherever its mark stands. The checkpoint holds whole rounds, so that a run can go on."""
    make_room_for_code()
    warnings = list(run.warnings)
    with collect_warnings(warnings), forwarding_progress(reporter.prepare):
        with hardware.preparing():
            simulation = run.make()
        workers = workers_of(hardware, check_signals)
        name = f"{number} {simulation.name}"
        mark = folder.checkpoint.marks.get(name, Mark())
        clock = time.perf_counter()
        with hardware.sampling():
            progress = _restored(simulation, mark, run, workers)
            compiling = mark.compile_seconds + time.perf_counter() - clock
            clock = time.perf_counter() - mark.sample_seconds
            is_shown = False
            every = rounds(simulation, progress, run.samples, workers, run.target_error)
            for progress in every:
                if progress.done and not is_shown:
                    reporter.start(f"{label}{simulation.name}", progress.done, run.samples)
                    is_shown = True
                if is_shown:
                    reporter.advance(progress.done)
                if not progress.done % simulation.round_size(progress.settings):
                    seconds = time.perf_counter() - clock
                    folder.checkpoint.marks[name] = _mark_of(progress, compiling, seconds)
                check_signals()
                if folder.is_due(run.checkpoint_seconds):
                    folder.save()
        with hardware.preparing():
            found = simulation.estimates(progress)
            remarks = simulation.check(progress, found)
            simulation.estimators.if_resolved(found)
        if not meets(found, run.target_error):
            used = f"{simulation.name} used all {progress.done:,} samples"
            warn(f"{used} before meeting target_error; raise samples")
        for entry, estimate in found.items():
            if not (np.isfinite(estimate.mean).all() and np.isfinite(estimate.error).all()):
                warn(
                    f"{entry} or its error is not finite, and is written as null; use more samples"
                )
    if run.has_one_time:
        found = {entry: jax.tree.map(lambda a: a[0], own) for entry, own in found.items()}
    return run.remarks | {
        "parameters": run.parameters,
        "estimates": {entry: entry_of(estimate, None) for entry, estimate in found.items()},
        "seconds": {"compile": compiling, "sample": time.perf_counter() - clock},
        "warnings": warnings,
        "history": {},
        "files": {},
        "simulation": remarks,
    }


def _mark_of(progress: Progress, compiling: float, sampling: float) -> Mark:
    totals = flattened((progress.sums, progress.chains))
    return Mark(progress.done, 1, 0, compiling, sampling, (), totals, progress.settings)


def _restored(
    simulation: Simulation, mark: Mark, run: SimulationPlan, workers: Workers
) -> Progress:
    if mark.settings is not None:
        settings = dict(mark.settings)
        is_old = settings.pop(CONVERTED, False)
        blank = simulation.init(settings)
        with suppress(ValueError):
            held = len(blank.sums) - simulation.later_runs * (is_old and mark.done < run.samples)
            sums, chains = refilled((blank.sums[:held], blank.chains), mark.totals)
            progress = Progress(settings, mark.done, sums + blank.sums[held:], chains)
            if kept := simulation.converted(progress) if is_old else progress:
                return kept
        if not is_old:
            problem = "the checkpoint does not fit this run"
            raise InputError(f"{problem}; start again with --overwrite")
        warn(
            "this run starts again, since the release that wrote its checkpoint could let such "
            "chains stick, step over a drive, or estimate a purity from too few pairs"
        )
    return simulation.init(simulation.choose_settings(run.samples, run.target_error, workers))
