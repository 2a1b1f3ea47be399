"""Driving one task to its count of draws or its target error, from wherever it stands."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from fermiq_jax.common.arrays import changed
from fermiq_jax.common.foreign import Json
from fermiq_jax.config.plan import RunPlan
from fermiq_jax.engine.estimate import TRUSTED_DRAWS
from fermiq_jax.engine.loop import Job, fold
from fermiq_jax.engine.moments import Totals
from fermiq_jax.engine.planner import Source
from fermiq_jax.engine.stored import Stored
from fermiq_jax.engine.summation import Entries
from fermiq_jax.engine.tasks import RECORDS, Task
from fermiq_jax.errors import under_key, warn
from fermiq_jax.runs.folder import Folder
from fermiq_jax.runs.hardware.devices import Hardware
from fermiq_jax.runs.progress import Reporter
from fermiq_jax.runs.stream import Batch, Stream, batches, fetched, merged, own_parts
from fermiq_jax.store.checkpoint_file import Mark
from fermiq_jax.store.result_file import FOLLOWED

# A few tenths of a second on one CPU core: long beside a merge, and short beside a signal.
_WORK_PER_BATCH = {"cpu": 2**28, "native": 2**31, "gpu": 2**35, "cuda": 2**37, "tpu": 2**35}
_FIRST_MILESTONE = 2**10


@dataclass(frozen=True)
class Workplace:
    """Where a run's tasks are carried out. `check_signals` raises once the run is told to stop."""

    run: RunPlan
    hardware: Hardware
    folder: Folder
    reporter: Reporter
    label: str
    check_signals: Callable[[], None]


def milestones(first: int, fine: bool) -> Iterator[int]:
    """The counts at which errors are looked at: one for each doubling, or four."""
    for doublings in itertools.count():
        for quarters in range(4, 8 if fine else 5):
            yield (first << doublings) * quarters // 4


def drive(
    task: Task, source: Source | None, place: Workplace, name: str
) -> tuple[Task, Totals, Mark]:
    """The task as it ran, and its totals. Its mark in the checkpoint is kept up to date."""
    with place.hardware.sampling():
        tiling = task.cost.tiling(task.samples)
    job = task.job(source, tiling)
    task = dataclasses.replace(task, observables=job.observables)
    if place.run.batch:
        job = _narrowed(job, -(-place.run.batch // place.hardware.mesh.size))
    while True:
        try:
            return task, *_Sampling(task, job, source, place, name).run()
        except jax.errors.JaxRuntimeError as error:
            smallest = job.tiling.lanes == job.group or jax.process_count() > 1
            if "RESOURCE_EXHAUSTED" not in str(error) or smallest:
                raise
            warn("the device ran out of memory, so the run went on with a smaller batch")
            job = _narrowed(job, job.tiling.lanes // 4)


def _narrowed(job: Job, lanes: int) -> Job:
    lanes = max(min(job.tiling.lanes, lanes), job.group)
    return changed(job, tiling=dataclasses.replace(job.tiling, lanes=1 << lanes.bit_length() - 1))


def target_met(task: Task, totals: Totals, target: float, single: bool) -> bool:
    """Errors that rest on a few weights do not count."""
    return all(
        observable.effective_draws(totals.moments[name], totals) >= TRUSTED_DRAWS
        for name, observable in task.observables.items()
    ) and all(
        np.all(np.maximum(np.real(error), np.imag(error)) <= target)
        for _, error in _entries(task, totals, single).values()
    )


def _entries(task: Task, totals: Totals, single: bool) -> Entries:
    entries: Entries = {}
    with np.errstate(all="ignore"):
        for name, observable in task.observables.items():
            entries |= observable.entries(totals.moments[name], single)
    return entries


def snapshot(task: Task, totals: Totals, done: int, single: bool) -> Json:
    """One point of the history: the count, and a mean and an error for each followed entry."""
    point: Json = {"samples": done}
    for name, pair in _entries(task, totals, single).items():
        if name in FOLLOWED or not np.ndim(pair[0]):
            values = [float(np.asarray(a)[FOLLOWED.get(name, ())].real) for a in pair]
            if np.isfinite(values).all() and totals.tally[0] > 1:
                point[name] = values
    return point


class _Sampling:
    def __init__(
        self, task: Task, job: Job, source: Source | None, place: Workplace, name: str
    ) -> None:
        self.task = task
        self.job = job
        self.place = place
        self.name = name
        self.file = cast(Stored, source) if task.method == RECORDS else None
        self.target = None if self.file is not None else place.run.target_error
        self.single = place.hardware.single
        share = (
            -(-min(self._batch_size(), task.samples) // place.hardware.mesh.size) + job.group - 1
        )
        self.stream = Stream(fold, job.for_folds_of(share), place.run.seed, place.hardware)

    def run(self) -> tuple[Totals, Mark]:
        task = self.task
        place = self.place
        marks = self.place.folder.checkpoint.marks
        mark = marks.get(self.name, Mark())
        # Only a short run groups its draws differently, and starting it again costs little.
        mark = mark if mark.group == self.job.group else Mark(group=self.job.group)
        place.reporter.start(f"{place.label}{task.label}", mark.done, task.samples)
        clock = time.perf_counter()
        totals = merged(own_parts(self.stream.launch(Batch(0, 0))))
        mark = mark._replace(compile_seconds=mark.compile_seconds + time.perf_counter() - clock)
        totals = mark.restored(totals)
        place.reporter.advance(mark.done)

        early = self.file is not None and task.samples < 16 * _FIRST_MILESTONE
        counts = milestones(32 if early else _FIRST_MILESTONE, fine=self.target is not None)
        counts = (count for count in counts if not count % self.job.group)
        looks = set(itertools.takewhile(lambda count: count <= task.samples, counts))
        if mark.done in looks and self._met(totals):
            return totals, mark
        # The checkpoint holds whole groups, so that a longer run can go on from it.
        whole = task.samples - task.samples % self.job.group
        planned = batches(mark.done, sorted({*looks, whole, task.samples}), self._batch_size())
        clock = time.perf_counter() - mark.sample_seconds
        for batch, parts in fetched((batch, self._launch(batch)) for batch in planned):
            totals = totals.merge(merged(parts))
            seen = [snapshot(task, totals, batch.stop, self.single)] if batch.stop in looks else []
            seconds = time.perf_counter() - clock
            history = (*mark.history, *seen)
            mark = mark._replace(
                done=batch.stop, sample_seconds=seconds, history=history, totals=totals.flat
            )
            if batch.stop <= whole:
                marks[self.name] = mark
            place.reporter.advance(mark.done)
            place.check_signals()
            if place.folder.is_due(place.run.checkpoint_seconds):
                place.folder.save()
            if seen and self._met(totals):
                break
        return totals, mark

    def _met(self, totals: Totals) -> bool:
        return self.target is not None and target_met(self.task, totals, self.target, self.single)

    def _batch_size(self) -> int:
        job = self.job
        hardware = self.place.hardware
        asked = self.place.run.batch
        if asked is None:
            is_fast = job.sifts or job.fuses or job.pools
            work = _WORK_PER_BATCH[hardware.kernels if is_fast else hardware.platform]
            share = max(work // self.task.cost.work, job.tiling.lanes)
            asked = hardware.mesh.size << share.bit_length() - 1
        most = (
            self.file.batch_rows if self.file is not None else hardware.mesh.size * job.longest_fold
        )
        return max(min(asked, most) // job.group, 1) * job.group

    def _launch(self, batch: Batch) -> PyTree:
        # Draws that fit in memory at once are in the job already.
        if self.file is None or self.file.held <= self.file.batch_rows:
            return self.stream.launch(batch)
        with under_key("state", "path"):
            sampler = self.file.sampler(*batch)
        job = dataclasses.replace(self.stream.job, sampler=self.stream.place(sampler))
        return self.stream.launch(Batch(0, batch.stop - batch.start), job)
