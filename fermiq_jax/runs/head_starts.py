"""Later points of a sweep, which sample on an accelerator while an earlier one has its turn.

One point's chains seldom fill a card, and the card waits whenever their host thread is busy. So the
next few points make their rounds in threads of their own, and each is taken over where it stands.
A round depends only on the one before, so the numbers are those of points that run one by one.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Self

from fermiq_jax.runs.hardware.devices import Hardware
from fermiq_jax.runs.loop import Drive


class _Stopped(Exception):
    pass


class _Running(NamedTuple):
    drive: Drive
    thread: threading.Thread
    is_stopped: threading.Event


class HeadStarts:
    """By the number of the run. All of them stop at the end of a `with` block."""

    def __init__(self) -> None:
        self._running: dict[int, _Running] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for own in self._running.values():
            own.is_stopped.set()
        try:
            for own in self._running.values():
                own.thread.join()
        finally:
            self.update()

    def begin(self, number: int, make: Callable[[], Drive], hardware: Hardware) -> None:
        """Unless that run has begun."""
        if number in self._running:
            return
        drive, is_stopped = make(), threading.Event()

        def after_each(done: int) -> None:
            if is_stopped.is_set():
                raise _Stopped

        def sample() -> None:
            # A round that fails is made again in the point's turn, which reports the cause.
            with suppress(Exception, KeyboardInterrupt), hardware.sampling():
                drive.go(after_each)

        thread = threading.Thread(target=sample)
        thread.start()
        self._running[number] = _Running(drive, thread, is_stopped)

    def taken_over(self, number: int) -> Drive | None:
        """That run's rounds, once the one in hand has ended."""
        if (own := self._running.get(number)) is None:
            return None
        own.is_stopped.set()
        own.thread.join()
        return self._running.pop(number).drive

    def update(self) -> None:
        """Bring their marks up to date."""
        for own in self._running.values():
            own.drive.update()
