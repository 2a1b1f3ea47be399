"""What only the command may do to its process: set JAX up, and choose the exit status."""

import functools
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fermiq_jax.common import cache
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.common.text import complain
from fermiq_jax.errors import FermiqWarning, InputError


def start_jax() -> Path | None:
    """Make each core a device, and keep compiled kernels in the folder returned."""
    import jax

    from fermiq_jax.runs.hardware.devices import keep_the_cpu, use_every_core

    use_every_core()
    keep_the_cpu()
    if (folder := cache.private_folder()) is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        cache.prune(folder)
        warnings.filterwarnings("always", "Error (reading|writing) persistent compilation cache")
    return folder


def _show_warning(message: Warning | str, *_: Unchecked, **__: Unchecked) -> None:
    # A cache that is full or torn costs time, and nothing else.
    if "persistent compilation cache" in str(message):
        cache.drop_torn(str(message))
    else:
        complain("warning", message)


@contextmanager
def guarded_stdout() -> Iterator[None]:
    """Gloo greets its peers on standard output, which belongs to the result."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    """2 for bad input, 130 for an interruption and 1 for a failure of the machine."""

    @functools.wraps(command)
    def guarded(**options: Unchecked) -> None:
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", FermiqWarning)
                warnings.showwarning = _show_warning
                return command(**options)
        except InputError as error:
            complain("error", error)
            status = 2
        except BrokenPipeError:
            raise
        except KeyboardInterrupt as error:
            complain(
                "interrupted", "; ".join(getattr(error, "__notes__", ["stopped before the end"]))
            )
            status = 130
        except Exception as error:
            if not isinstance(error, OSError | MemoryError) and not _is_device_failure(error):
                raise
            causes = [str(error) or "out of memory", *getattr(error, "__notes__", [])]
            if "Gloo" in causes[0]:
                causes = ["another process was lost", *causes, "start them all again with --resume"]
            complain("error", "; ".join(causes))
            status = 1
        finally:
            signal.signal(signal.SIGTERM, previous)
        if _is_distributed():
            # An orderly exit would wait for processes that may be gone.
            os._exit(status)
        sys.exit(status)

    return guarded


def _is_distributed() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _is_device_failure(error: Exception) -> bool:
    return type(error).__name__ == "JaxRuntimeError" or (_is_distributed() and "Gloo" in str(error))
