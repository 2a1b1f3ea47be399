"""One writer for a folder, on any file system. A killed writer never keeps the next one out.

Where `flock` is missing, the lock file holds a lease: its owner's name and a running count.
"""

import itertools
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

BEAT_SECONDS = 2.0
SILENT_BEATS = 10
# Far beyond any difference between the clocks of two hosts.
_ABANDONED_SECONDS = 3600


class Taken(Exception):
    """A living process has the lock."""


@contextmanager
def locked(path: Path) -> Iterator[Callable[[], None]]:
    """Yields a check to make before each write. It raises if the lock has been lost."""
    with path.open("ab") as file:
        if _flock(file.fileno()):
            yield lambda: None
            return
    with _leased(path) as check:
        yield check


def _flock(descriptor: int) -> bool:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise Taken from None
    except (ImportError, OSError):
        return False
    return True


@contextmanager
def _leased(path: Path) -> Iterator[Callable[[], None]]:
    if _is_held(path):
        raise Taken
    name = f"{_machine()} {os.getpid()} {secrets.token_hex(8)} ".encode()
    ended = threading.Event()

    def is_ours() -> bool:
        return path.read_bytes().startswith(name)

    def check() -> None:
        if not is_ours():
            raise OSError(f"another run has taken over {path.parent}, as this one fell silent")

    def beat() -> None:
        for count in itertools.count():
            if ended.wait(BEAT_SECONDS):
                return
            with suppress(OSError), path.open("r+b") as file:
                if file.read(len(name)) == name:
                    file.write(b"%d" % count)

    path.write_bytes(name)
    # Of two that start together, the later writer wins.
    time.sleep(BEAT_SECONDS / 8)
    if not is_ours():
        raise Taken
    (heart := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield check
    finally:
        ended.set()
        heart.join()
        with suppress(OSError):
            if is_ours():
                path.write_bytes(b"")


def _is_held(path: Path) -> bool:
    lease = path.read_bytes()
    if not lease or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
        return False
    machine, number, *_ = *lease.decode(errors="replace").split(), "", ""
    if machine == _machine() and number.isdigit() and Path("/proc/self").exists():
        try:
            state = Path("/proc", number, "stat").read_text().rpartition(")")[2].split()[0]
        except OSError:
            return False
        # A stopped owner has no heartbeat. A running process may only have inherited its number.
        if state in "TZ":
            return state == "T"
    for _ in range(4 * SILENT_BEATS):
        time.sleep(BEAT_SECONDS / 4)
        if (latest := path.read_bytes()) != lease:
            return bool(latest)
    return False


def _machine() -> str:
    """Where process numbers mean the same."""
    try:
        return f"{socket.gethostname()}/{os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()
