"""What a rate on a GPU is held against: the card's peak, the JAX kernels, and a plain `vmap`.

The share of the peak is the rate times the operations that one draw needs, over what the card can
do in a second. Those are counted from the algorithm, and not from the instructions that ran.
"""

import time
from typing import NamedTuple

import jax
import numpy as np

from fermiq_jax.bench import plain
from fermiq_jax.bench.jobs import HEADLINE
from fermiq_jax.bench.library_jobs import LIBRARY_JOBS
from fermiq_jax.bench.timing import time_job, time_library_job
from fermiq_jax.config.plan import RunPlan, make_plan
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.kernels.cuda import card
from fermiq_jax.kernels.tiling import using_kernels

# Threefry's additions, rotations and exclusive ors, for each random word.
_INTEGER_OPERATIONS = 36
# The jobs in which a CUDA kernel takes part.
COMPARED = (*HEADLINE, "gradient, M = 8")


class Comparison(NamedTuple):
    """Each is fermiq's rate over another. None stands where there is no such rate."""

    peak: float | None
    jax_kernels: float
    plain_vmap: float | None


def compare(name: str, rate: float, devices: int, seconds: float) -> Comparison:
    """For a job in float32 that has run at this rate."""
    found, _ = card.find()
    # A peak counts a multiply-add twice.
    peak = 2 * _operations(name) * rate / found.peak(np.float32) if found else None
    if name in LIBRARY_JOBS:
        jax.clear_caches()
        with using_kernels("jax"):
            slower = time_library_job(*LIBRARY_JOBS[name]).draws_per_second
        jax.clear_caches()
        return Comparison(peak, rate / slower, None)
    config, pilot = HEADLINE[name]
    job = config | {"precision": "float32", "kernels": "jax"}
    deadline = time.monotonic() + seconds
    slower = time_job(job, pilot, min(seconds / 10, 1), deadline, tunes=False).draws_per_second
    size = _gaussian_size(name)
    over_plain = rate / devices / _plain_rate(config["method"], size) if size else None
    return Comparison(peak and peak / devices, rate / slower, over_plain)


def _gaussian_size(name: str) -> int:
    """2M, or 0 where the state is not Gaussian."""
    is_gaussian = name.startswith(("rejection", "Green's", "gradient"))
    return 2 * int(name.rpartition(" ")[2]) * is_gaussian


def _operations(name: str) -> float:
    """The multiply-adds and integer operations that one draw needs."""
    if name.startswith("rejection"):
        # The sieve alone: two words, and 16 squares in two sums each.
        return 2 * _INTEGER_OPERATIONS + 32
    if n := _gaussian_size(name):
        # Reflections take 2n³/3 to draw a point, and n³/2 to turn and eliminate it.
        draw = 2 * n**3 / 3 + _INTEGER_OPERATIONS * n * (n + 1) / 2
        slopes = draw + 3 * n**3 / 2
        return draw + n**3 / 2 + slopes * name.startswith("gradient")
    (run,) = make_plan(load_sweep(HEADLINE[name][0], ())).runs
    assert isinstance(run, RunPlan)
    return run.tasks[0].cost.work


def _plain_rate(method: str, size: int) -> float:
    """On one device. Its time does not depend on the state."""
    draws = (2**16 if jax.default_backend() == "cpu" else 2**25) // size**2
    state = np.zeros((size, size), np.float32)
    clock = []
    for seed in range(4):
        jax.block_until_ready(plain.sums(method, draws, jax.random.key(seed), state))
        clock.append(time.perf_counter())
    return draws / float(np.median(np.diff(clock)))
