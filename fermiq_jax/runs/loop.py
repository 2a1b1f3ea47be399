"""Rounds as a batch run makes them: with checkpoints, a report of progress, and signals."""

import abc
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from fermiq_jax.engine.rounds import Progress, Rounds
from fermiq_jax.errors import warn
from fermiq_jax.runs.compiling import Compiling
from fermiq_jax.runs.folder import Folder
from fermiq_jax.runs.hardware.devices import Hardware, make_room_for_code
from fermiq_jax.runs.progress import Reporter
from fermiq_jax.store.marks import Mark


@dataclass(frozen=True)
class Workplace:
    """Where a run is carried out. `check_signals` raises once it is told to stop.

    `update_others` brings the marks of any runs that sample beside this one up to date.
    """

    hardware: Hardware
    folder: Folder
    checkpoint_seconds: float
    reporter: Reporter
    label: str
    check_signals: Callable[[], None]
    update_others: Callable[[], None]

    def save_if_due(self, update: Callable[[], None]) -> None:
        """`update` brings the checkpoint up to date."""
        self.check_signals()
        if self.folder.is_due(self.checkpoint_seconds):
            update()
            self.update_others()
            self.folder.save()


class Resumable(Rounds[Progress]):
    """Rounds whose progress a checkpoint can hold."""

    label: str
    samples: int

    @abc.abstractmethod
    def resumed(self, mark: Mark) -> Progress:
        """From a mark, which may be empty."""

    @abc.abstractmethod
    def position(self, progress: Progress) -> tuple[int, bool]:
        """The samples that are done, and whether a longer run could go on from there."""

    @abc.abstractmethod
    def mark_of(self, progress: Progress) -> Mark:
        """What `resumed` takes."""


class Drive(Generic[Progress]):
    """Some rounds, and the mark of that name. One thread may go on where another has stopped."""

    def __init__(self, rounds: Resumable[Progress], name: str, marks: dict[str, Mark]) -> None:
        self.rounds, self.name, self._marks = rounds, name, marks
        self._mark = mark = marks.get(name, Mark())
        self._compiling = Compiling(mark.compile_seconds)
        self._whole_seconds = mark.sample_seconds + mark.compile_seconds
        self._progress: Progress | None = None
        self._unmarked: deque[Progress] = deque(maxlen=1)

    @property
    def seconds(self) -> dict[str, float]:
        compiling = min(self._compiling.seconds, self._whole_seconds)
        return {"compile": compiling, "sample": self._whole_seconds - compiling}

    def go(self, after_each: Callable[[int], None]) -> Progress:
        """The last progress. `after_each` takes the samples that are done, and may raise."""
        clock = time.perf_counter() - self._whole_seconds
        with self._compiling:
            progress = self.rounds.resumed(self._mark) if self._progress is None else self._progress
            for progress in self.rounds.run(progress):  # noqa: B020
                self._progress, self._whole_seconds = progress, time.perf_counter() - clock
                done, is_whole = self.rounds.position(progress)
                if is_whole:
                    self._unmarked.append(progress)
                after_each(done)
        return progress

    def update(self) -> None:
        """Bring the mark up to date."""
        if self._unmarked:
            spent = {f"{part}_seconds": own for part, own in self.seconds.items()}
            self._marks[self.name] = self.rounds.mark_of(self._unmarked.pop())._replace(**spent)  # type: ignore[arg-type]

    def finish(self, place: Workplace) -> Progress:
        """The rounds that are left. However they end, the mark is up to date."""
        make_room_for_code()
        if self._mark.caveat:
            warn(self._mark.caveat)
        label = f"{place.label}{self.rounds.label}"
        place.reporter.start(label, self._mark.done, self.rounds.samples)

        def after_each(done: int) -> None:
            if done:
                place.reporter.advance(done)
            place.save_if_due(self.update)

        try:
            return self.go(after_each)
        finally:
            self.update()
