"""A simulation as a batch run: its mark in a checkpoint, and its entry in result.json."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import cast

import jax
from jaxtyping import PyTree

from fermiq_jax.common.foreign import Json
from fermiq_jax.common.trees import by_name
from fermiq_jax.config.simulation import SimulationPlan
from fermiq_jax.errors import collect_warnings, under_key, warn
from fermiq_jax.runs.hardware import hosts
from fermiq_jax.runs.hardware.devices import Hardware
from fermiq_jax.runs.hardware.machine import require_room
from fermiq_jax.runs.loop import Drive, Resumable, Workplace
from fermiq_jax.runs.progress import forwarding_progress
from fermiq_jax.runs.summary import entry_of, warn_of_nulls
from fermiq_jax.simulate.determinant.method import Determinant
from fermiq_jax.simulate.determinant.thermodynamics import Rung, with_thermodynamics
from fermiq_jax.simulate.imaging import Exposure, if_enough_count
from fermiq_jax.simulate.results import jackknives_of
from fermiq_jax.simulate.simulation import Progress, Simulating, Simulation, meets
from fermiq_jax.simulate.workers import Workers
from fermiq_jax.store.atomic import replacing
from fermiq_jax.store.jackknife_file import write_jackknives
from fermiq_jax.store.marks import Mark
from fermiq_jax.store.snapshots_file import write_snapshots


def workers_of(hardware: Hardware, check_signals: Callable[[], None] = lambda: None) -> Workers:
    """Several processes look for signals together, so they do that only between rounds."""
    devices, platform = hardware.mesh.local_devices, hardware.platform
    if jax.process_count() == 1:
        return Workers(devices, between=check_signals, platform=platform)
    return Workers(
        devices, jax.process_index(), jax.process_count(), hosts.from_all, platform=platform
    )


def footprint(run: SimulationPlan, hardware: Hardware) -> tuple[float, float, int]:
    """The bytes that the host keeps and that one device works in, and the numbers of its result."""
    simulation = run.make()
    workers = workers_of(hardware)
    with hardware.sampling():
        # Its arrays are zeros that were never touched, so they take no memory yet.
        try:
            progress = simulation.blank_of(
                simulation.choices(run.samples, run.target_error, workers)
            )
        except MemoryError as error:
            return math.prod(getattr(error, "shape", [math.inf])), 0, 0
        working = simulation.working_bytes(progress) * simulation.at_once(progress, workers)
        working *= workers.side_by_side(len(progress.sums), working)
    # The sums and chains, those of a round, and a copy of both for the checkpoint.
    kept = 5 * sum(a.nbytes for a in jax.tree.leaves(_arrays_of(progress)))
    numbers = sum(a[0].size for a in jax.tree.leaves(progress.sums[0]))
    # The Green's function is written with both spins, and in three forms.
    written = 16 if "greens_function" in simulation.measurements.named else 1
    return kept, working, numbers * written


class _Resumable(Simulating[Progress], Resumable[Progress]):
    @property
    def label(self) -> str:  # type: ignore[override]
        return self.simulation.name

    def resumed(self, mark: Mark) -> Progress:
        if mark.choices is None:
            return self.start()
        blank = self.simulation.blank_of(mark.choices)
        return mark.filled(_arrays_of(blank))._replace(done=mark.done, **_choices_of(blank))

    def position(self, progress: Progress) -> tuple[int, bool]:
        return progress.done, not progress.done % self.simulation.round_size(progress)

    def mark_of(self, progress: Progress) -> Mark:
        choices = {name: dataclasses.asdict(own) for name, own in _choices_of(progress).items()}
        return Mark(progress.done, choices, by_name(_arrays_of(self.simulation.on_host(progress))))


def _choices_of(progress: Progress) -> Json:
    return {name: own for name, own in progress._asdict().items() if dataclasses.is_dataclass(own)}


def _arrays_of(progress: Progress) -> Progress:
    return progress._replace(**dict.fromkeys(["done", *_choices_of(progress)]))


def drive_of(number: int, run: SimulationPlan, hardware: Hardware, place: Workplace) -> Drive:
    """The run's own rounds, from where its mark stands."""
    with hardware.preparing(), collect_warnings(said := [*run.warnings]):
        simulation = run.make()
    # Its plan has given its own warnings. These come from runs that sample meanwhile.
    for message in said[len(run.warnings) :]:
        warn(message)
    workers = workers_of(hardware, place.check_signals)
    rounds = _Resumable(simulation, run.samples, workers, run.target_error)
    return Drive(rounds, f"{number} {simulation.name}", place.folder.checkpoint.marks)


def simulate(number: int, run: SimulationPlan, place: Workplace, begun: Drive | None) -> Json:
    """Its entry in result.json."""
    hardware, marks = place.hardware, place.folder.checkpoint.marks
    warnings = list(run.warnings)
    drives = [begun or drive_of(number, run, hardware, place)]
    rounds = cast(_Resumable, drives[0].rounds)
    simulation = rounds.simulation

    def sampled(rung: Rung, samples: int, target_error: float | None) -> PyTree:
        # A rung that another run of the sweep has sampled is only read.
        own = f"{number} {rung.label}"
        name = next((name for name in marks if name.endswith(rung.label)), own)
        drive = Drive(_Resumable(rung, samples, rounds.workers, target_error), name, marks)
        drives.extend([drive] * (name == own))
        with hardware.sampling():
            return drive.finish(place)

    with collect_warnings(warnings), forwarding_progress(place.reporter.prepare):
        with hardware.sampling():
            progress = drives[0].finish(place)
        with hardware.preparing():
            found = simulation.estimates(progress)
            remarks: Json = run.remarks | {"simulation": simulation.check(progress, found)}
            simulation.measurements.if_resolved(found)
        if not meets(found, run.target_error):
            used = f"{simulation.name} used all {progress.done:,} samples"
            warn(f"{used} before meeting target_error; raise samples")
        if isinstance(simulation, Determinant):
            found = with_thermodynamics(
                simulation, progress, found, run.samples, run.target_error, sampled
            )
            if (taus := simulation.model.taus) is not None:
                remarks |= {"taus": taus.tolist(), "with_taus": simulation.measurements.with_taus}
        warn_of_nulls(found, "use more samples")
        files = (
            {} if run.window is None else _save_snapshots(number, run, simulation, progress, place)
        )
    jackknives = jackknives_of(found)
    if run.has_one_time:
        found = {entry: jax.tree.map(lambda a: a[0], own) for entry, own in found.items()}
        jackknives = {entry: own.entry(0) for entry, own in jackknives.items()}
    remarks["jackknife"] = f"jackknife-{number}.npz"
    if place.folder.writes:
        with hardware.preparing(), replacing(place.folder.path / remarks["jackknife"]) as file:
            write_jackknives(file, jackknives, progress.done)
    return remarks | {
        "parameters": run.parameters,
        "estimates": {entry: entry_of(estimate, None) for entry, estimate in found.items()},
        "seconds": {part: sum(own.seconds[part] for own in drives) for part in drives[0].seconds},
        "warnings": warnings,
        "history": {},
        "files": files,
    }


def _save_snapshots(
    number: int, run: SimulationPlan, simulation: Simulation, progress: PyTree, place: Workplace
) -> dict[str, str]:
    """As many as the run had samples, from further sweeps or from the same trajectories."""
    assert run.window is not None
    window, name, count = run.window, f"samples-{number}-snapshots.h5", progress.done
    workers = workers_of(place.hardware, place.check_signals)

    def rounds() -> Iterator[list[Exposure]]:
        done = 0
        place.reporter.start(f"{place.label}saving {name}", done, count)
        for own in if_enough_count(simulation.exposures(progress, window, count, workers), count):
            place.check_signals()
            place.reporter.advance(done := done + len(own[0].weights))
            yield own

    place.folder.save()
    with place.hardware.sampling(), under_key("save_samples"):
        if place.folder.writes:
            require_room(run.snapshot_bytes * count / run.samples, place.folder.path)
            contrasts = simulation.contrasts(progress)
            write_snapshots(
                place.folder.path / name, rounds(), contrasts, run.window, simulation.name
            )
        else:
            collections.deque(rounds(), maxlen=0)
    return {"snapshots": name}
