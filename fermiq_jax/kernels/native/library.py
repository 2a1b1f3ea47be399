"""Loading the compiled kernels. A library that will not load costs speed, and nothing else."""

import ctypes
import functools
from pathlib import Path
from typing import NamedTuple

import jax

from fermiq_jax.kernels.native.build import BUILDS, FAILURE_FILE, SOURCES, library_name

ENTRIES = (
    *("sieve", "couplings", "telescope", "spectrum", "rotate"),
    *("weigh", "redraw", "two_point", "reflect", "measure"),
    *("orthonormalise", "wedge", "peel"),
)
_REINSTALL = "install fermiq again where there is g++ or clang++"


class Library(NamedTuple):
    """The builds that this processor can run, narrowest first, or why there is none."""

    builds: tuple[str, ...]
    problem: str = ""


def register(path: Path, build: str) -> ctypes.CDLL:
    # Until the backend has started JAX only queues the targets, and a bad one would stop it.
    jax.local_devices(backend="cpu")
    library = ctypes.CDLL(str(path))
    for entry in ENTRIES:
        capsule = jax.ffi.pycapsule(getattr(library, f"fermiq_{entry}"))
        jax.ffi.register_ffi_target(target(entry, build), capsule, platform="cpu")
    return library


def target(entry: str, build: str) -> str:
    return f"fermiq_{entry}_{build}"


@functools.cache
def load() -> Library:
    paths = {build: SOURCES / library_name(build) for build in BUILDS}
    if not paths["baseline"].exists():
        failure = SOURCES / FAILURE_FILE
        cause = failure.read_text("utf-8") if failure.exists() else "the installer did not run"
        return Library((), f"they were not built, as {cause}; {_REINSTALL}")
    try:
        wider = list(BUILDS)[1 : 1 + register(paths["baseline"], "baseline").fermiq_wider_builds()]
        for build in (wider := [build for build in wider if paths[build].exists()]):
            register(paths[build], build)
    except (OSError, AttributeError, RuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        return Library((), f"they do not load beside this jaxlib ({cause}); {_REINSTALL}")
    return Library(("baseline", *wider))
