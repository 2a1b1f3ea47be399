"""Builds yardstick.c, and runs it on every core."""

import ctypes
import functools
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Effort, Row, agrees, chain_covariance, count_agrees, timed
from fermiq_jax.kernels.variates import quantile_polynomial
from fermiq_jax.runs.hardware.machine import usable_cores


def _build(modes: int) -> ctypes.CDLL | None:
    if (compiler := shutil.which(os.environ.get("CC", "cc"))) is None:
        return None
    flags = ["-O3", "-fno-math-errno", "-ffp-contract=fast", "-fPIC", "-shared", f"-DMODES={modes}"]
    if platform.machine() == "x86_64":
        flags += ["-march=native", "-mprefer-vector-width=512"]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "yardstick.so")
        subprocess.run(
            [compiler, *flags, Path(__file__).with_suffix(".c"), "-o", library], check=True
        )
        return ctypes.CDLL(str(library))


class Limit(NamedTuple):
    """`repeat` adds one value to the row, so that it can take turns with fermiq."""

    row: Row
    repeat: Callable[[], None]


def rates(job: str, name: str, modes: int, effort: Effort) -> list[Limit]:
    """The job in C, and at 32 modes the cores' peak. There are none without a compiler."""
    compiling, library = timed(functools.partial(_build, modes))
    if library is None:
        return []
    n, cores = 2 * modes, usable_cores()
    z = np.linalg.svd(chain_covariance(modes), compute_uv=False)[::2].astype(np.float32)

    def on_one_core(draws: int, seed: int) -> int | np.ndarray:
        words = np.random.default_rng(seed).integers(1, 2**32, 64, np.uint32)
        if name == "rejection":
            return library.rejection(words.ctypes, ctypes.c_int64(draws))
        sums = np.zeros((2, n, n))
        arrays = (array.ctypes for array in (quantile_polynomial(), z, sums))
        library.greens_function(words.ctypes, ctypes.c_int64(draws), *arrays)
        return sums

    def on_every_core(repeat: int) -> int | np.ndarray:
        with ThreadPoolExecutor(cores) as pool:
            return sum(
                pool.map(on_one_core, [draws] * cores, range(repeat * cores, (repeat + 1) * cores))
            )

    pilot = 16 * (10**6 // modes**3)
    draws = 16 * int(1 + pilot / 16 * effort.seconds / timed(lambda: on_one_core(pilot, 0))[0])
    count = draws * cores
    row = Row(job, "vectorised C, float32", [], "draws/s", compiling)

    def repeat() -> None:
        seconds, total = timed(functools.partial(on_every_core, len(row.values)))
        row.values.append(count / seconds)
        if name == "rejection":
            row.correct = count_agrees(total, count, modes)
            return
        upper = np.triu_indices(n, 1)
        scale = (2 * n - 1) / count
        exact = np.kron(np.diag(z), [[0, 1], [-1, 0]])[upper]
        row.correct = agrees(scale * total[0][upper], scale * total[1][upper] ** 0.5, exact, count)

    return [Limit(row, repeat), *[_peak(library, effort)] * (modes == 32)]


def _peak(library: ctypes.CDLL, effort: Effort) -> Limit:
    """float32 multiply-adds a second, on every core, with nothing to load."""

    library.multiply_adds.restype, turns = ctypes.c_int64, ctypes.c_int64(int(3e8 * effort.seconds))

    def on_every_core() -> int:
        sinks = [ctypes.byref(ctypes.c_float(1)) for _ in range(usable_cores())]
        with ThreadPoolExecutor(len(sinks)) as pool:
            return sum(pool.map(functools.partial(library.multiply_adds, turns), sinks))

    def repeat() -> None:
        seconds, done = timed(on_every_core)
        row.values.append(done / seconds)

    row = Row("multiply-adds", "peak", [], "/s")
    return Limit(row, repeat)
