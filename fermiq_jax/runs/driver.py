"""Driving one task to its count of draws or its target error, from wherever it stands."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from fermiq_jax.config.schema import Config
from fermiq_jax.config.tasks import Task
from fermiq_jax.engine.estimate import TRUSTED_DRAWS
from fermiq_jax.engine.loop import Job, fold
from fermiq_jax.engine.moments import Totals
from fermiq_jax.engine.observable import Entries
from fermiq_jax.engine.samplers import Replay
from fermiq_jax.errors import InputError, warn
from fermiq_jax.experiment.records import StoredFile
from fermiq_jax.kernels.tiling import Plan
from fermiq_jax.runs.devices import Hardware
from fermiq_jax.runs.folder import Folder
from fermiq_jax.runs.progress import Reporter
from fermiq_jax.runs.stream import Batch, Stream, batches, fetched, merged
from fermiq_jax.store.checkpoint_file import Mark
from fermiq_jax.store.result_file import FOLLOWED

# A few tenths of a second on one CPU core: long beside a merge, and short beside a signal.
_WORK_PER_BATCH = {"cpu": 2**28, "gpu": 2**33, "tpu": 2**33}
_FIRST_MILESTONE = 2**10


@dataclass(frozen=True)
class Workplace:
    """Where a run's tasks are carried out. `check_signals` raises once the run is told to stop."""

    config: Config
    hardware: Hardware
    folder: Folder
    reporter: Reporter
    label: str
    check_signals: Callable[[], None]


def milestones(fine: bool) -> Iterator[int]:
    """The counts at which errors are looked at: one for each doubling, or four."""
    for doublings in itertools.count():
        for quarters in range(4, 8 if fine else 5):
            yield (_FIRST_MILESTONE << doublings) * quarters // 4


def sample(task: Task, source: Any, place: Workplace, name: str) -> tuple[Totals, Mark]:
    """The task's totals. Its mark in the checkpoint, under `name`, is kept up to date."""
    job = dataclasses.replace(task.job(source), plan=task.plan(place.hardware))
    if place.config.batch != "auto":
        job = _narrowed(job, -(-place.config.batch // place.hardware.mesh.size))
    while True:
        try:
            return _Sampling(task, job, source, place, name).run()
        except jax.errors.JaxRuntimeError as error:
            smallest = job.plan.lanes == job.group or jax.process_count() > 1
            if "RESOURCE_EXHAUSTED" not in str(error) or smallest:
                raise
            warn("the device ran out of memory, so the run went on with a smaller batch")
            job = _narrowed(job, job.plan.lanes // 4)


def _narrowed(job: Job, lanes: int) -> Job:
    lanes = max(min(job.plan.lanes, lanes), job.group)
    return dataclasses.replace(job, plan=Plan(job.plan.platform, 1 << lanes.bit_length() - 1))


def target_met(task: Task, totals: Totals, target: float) -> bool:
    """Errors that rest on a few weights do not count."""
    return all(
        observable.effective_draws(totals, name) >= TRUSTED_DRAWS
        for name, observable in task.observables.items()
    ) and all(
        np.all(np.maximum(np.real(error), np.imag(error)) <= target)
        for _, error in _entries(task, totals).values()
    )


def _entries(task: Task, totals: Totals) -> Entries:
    entries: Entries = {}
    with np.errstate(all="ignore"):
        for name, observable in task.observables.items():
            entries |= observable.finish(totals.moments[name].mean, totals.moments[name].error)
    return entries


def snapshot(task: Task, totals: Totals, done: int) -> dict[str, Any]:
    """One point of the history: the count, and a mean and an error for each followed entry."""
    point: dict[str, Any] = {"samples": done}
    for name, pair in _entries(task, totals).items():
        if name in FOLLOWED or not np.ndim(pair[0]):
            values = [float(np.asarray(a)[FOLLOWED.get(name, ())].real) for a in pair]
            if np.isfinite(values).all() and totals.tally[0] > 1:
                point[name] = values
    return point


class _Sampling:
    def __init__(self, task: Task, job: Job, source: Any, place: Workplace, name: str) -> None:
        self.task, self.job, self.place, self.name = task, job, place, name
        self.file = source if isinstance(source, StoredFile) else None
        self.target = None if self.file else place.config.target_error
        self.stream = Stream(fold, job, place.config.seed, place.hardware)

    def run(self) -> tuple[Totals, Mark]:
        task, place, marks = self.task, self.place, self.place.folder.checkpoint.marks
        mark = marks.get(self.name, Mark())
        # Only a short run groups its draws differently, and starting it again costs little.
        mark = mark if mark.group == self.job.group else Mark(group=self.job.group)
        place.reporter.start(f"{place.label}{task.label}", mark.done, task.samples)
        clock = time.perf_counter()
        totals = merged(self.stream.launch(Batch(0, 0)), place.hardware.mesh)
        mark = mark._replace(compile_seconds=mark.compile_seconds + time.perf_counter() - clock)
        totals = _restored(totals, mark)
        place.reporter.advance(mark.done)

        counts = milestones(fine=self.target is not None)
        looks = set(itertools.takewhile(lambda count: count <= task.samples, counts))
        if mark.done in looks and self._met(totals):
            return totals, mark
        # The checkpoint holds whole groups, so that a longer run can go on from it.
        whole = task.samples - task.samples % self.job.group
        planned = batches(mark.done, sorted({*looks, whole, task.samples}), self._batch_size())
        clock = time.perf_counter() - mark.sample_seconds
        for batch, parts in fetched((batch, self._launch(batch)) for batch in planned):
            totals = totals.merge(merged(parts, place.hardware.mesh))
            seen = [snapshot(task, totals, batch.stop)] if batch.stop in looks else []
            flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(totals)])
            seconds, history = time.perf_counter() - clock, (*mark.history, *seen)
            mark = mark._replace(
                done=batch.stop, sample_seconds=seconds, history=history, totals=flat
            )
            if batch.stop <= whole:
                marks[self.name] = mark
            place.reporter.advance(mark.done)
            place.check_signals()
            if place.folder.is_due(place.config.checkpoint_seconds):
                place.folder.save()
            if seen and self._met(totals):
                break
        return totals, mark

    def _met(self, totals: Totals) -> bool:
        return self.target is not None and target_met(self.task, totals, self.target)

    def _batch_size(self) -> int:
        job, hardware, asked = self.job, self.place.hardware, self.place.config.batch
        if asked == "auto":
            share = max(_WORK_PER_BATCH[hardware.platform] // self.task.cost.work, job.plan.lanes)
            asked = hardware.mesh.size << share.bit_length() - 1
        most = self.file.batch_rows if self.file else hardware.mesh.size * job.longest_fold
        return max(min(asked, most) // job.group, 1) * job.group

    def _launch(self, batch: Batch) -> PyTree:
        if self.file is None:
            return self.stream.launch(batch)

        def padded(rows: Any, like: Any) -> np.ndarray:
            return np.resize(rows, like.shape)

        try:
            sampler = jax.tree.map(padded, Replay(self.file.read(*batch)), self.job.sampler)
        except InputError as error:
            raise InputError(str(error), "state", "path") from None
        job = dataclasses.replace(self.stream.job, sampler=self.stream.place(sampler))
        return self.stream.launch(Batch(0, batch.stop - batch.start), job)


def _restored(empty: Totals, mark: Mark) -> Totals:
    if not mark.done:
        return empty
    leaves, structure = jax.tree.flatten(empty)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    if mark.totals.shape != (ends[-1],):
        raise InputError("the checkpoint does not fit this run; start again with --overwrite")
    parts = zip(np.split(mark.totals, ends[:-1]), leaves, strict=True)
    return jax.tree.unflatten(structure, [part.reshape(np.shape(leaf))[()] for part, leaf in parts])
