"""What a run tells its user as it goes."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fermiq_jax.errors import PROGRESS, warn


@contextmanager
def forwarding_progress(show: Callable[[str], None]) -> Iterator[None]:
    """Show each `report_progress` of this thread within a block."""
    thread = threading.get_ident()

    def forward(record: logging.LogRecord) -> bool:
        if threading.get_ident() == thread:
            show(record.getMessage())
        return shown

    level = PROGRESS.level
    shown = PROGRESS.isEnabledFor(logging.INFO)
    PROGRESS.setLevel(logging.INFO)
    PROGRESS.addFilter(forward)
    try:
        yield
    finally:
        PROGRESS.removeFilter(forward)
        PROGRESS.setLevel(level)


class Reporter:
    """Silent but for warnings. The command's reporters draw bars or print lines."""

    def start(self, label: str, done: int, total: int) -> None:
        """A stream of draws begins."""

    def advance(self, done: int) -> None:
        """It has reached this many draws."""

    def prepare(self, step: str) -> None:
        """A state is being solved, and has come to this step."""

    def planning(self, done: int, steps: int) -> None:
        """A plan of measurements has made so many of its steps."""

    def warn(self, message: str) -> None:
        warn(message)
