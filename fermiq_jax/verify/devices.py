"""Each kind of kernel on the default device, beside the same draws on the CPU in float64.

A draw depends only on the key and on its number, so both sides average the same points. Their means
must then agree far within a standard error, and a few thousand draws show a wrong kernel.
"""

import time
from typing import NamedTuple

import jax
import numpy as np
from jax import Device

from fermiq_jax.bench.jobs import HEADLINE, greens_function, hubbard
from fermiq_jax.common.arrays import on_host
from fermiq_jax.common.foreign import Json
from fermiq_jax.config.plan import RunPlan, make_plan
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.engine.loop import Job, fold
from fermiq_jax.engine.moments import Totals
from fermiq_jax.kernels.tiling import kernels_for, using_kernels

KINDS: dict[str, Json] = {
    "rejection, M = 3": HEADLINE["rejection, M = 3"][0],
    "Green's, M = 3": greens_function(3),
    "Green's, M = 4": greens_function(4),
    "Green's, M = 8": greens_function(8),
    "Green's, M = 32": greens_function(32),
    "entropy, M = 16": greens_function(16, estimate="wehrl_entropy", method="direct"),
    "telescoping, M = 8": {"modes": 8, "estimate": "volume"},
    "Hubbard, M = 8": hubbard(4),
    "s = 5, M = 8": greens_function(8, s=5),
    "direct 2-RDM, M = 4": greens_function(4, k="pure", estimate="rdm2", method="direct"),
    "Slater, M = 8": HEADLINE["Slater, M = 8"][0],
}
# Rounding may tip a few random choices, and each moves a mean by about 1/√draws of its error.
_ALLOWED = 0.5
_KEY = np.array([0, 1], np.uint32)


class Verdict(NamedTuple):
    """`distance` is the largest z-score between the two means."""

    distance: float
    draws_per_second: float
    compile_seconds: float
    allowed: float = _ALLOWED

    @property
    def holds(self) -> bool:
        return self.distance <= self.allowed


def job_of(kind: str, samples: int) -> Job:
    """With the kernels and the tiles of the platform in force."""
    (run,) = make_plan(load_sweep(KINDS[kind] | {"samples": 10**9}, ())).runs
    assert isinstance(run, RunPlan)
    (task,) = run.tasks
    tiling = task.cost.tiling(samples)
    with on_host():
        return task.job(run.system.solve(), tiling)


def _totals(job: Job, device: Device, draws: int) -> tuple[Totals, float, float]:
    """Of the first draws. Then the seconds to compile, and the rate of a whole fold."""
    job = jax.tree.map(lambda a: jax.device_put(np.asarray(a), device), job)
    size = max(draws, job.tiling.lanes)
    arguments = job.for_folds_of(size), _KEY, np.uint32(0), np.uint32(0)
    start = time.perf_counter()
    compiled = jax.jit(fold).lower(*arguments, np.int32(0)).compile()
    compiling = time.perf_counter() - start
    totals = compiled(*arguments, np.int32(draws)).on_host()
    start = time.perf_counter()
    jax.block_until_ready(compiled(*arguments, np.int32(size)))
    return totals, compiling, size / (time.perf_counter() - start)


def check(kind: str, platform: str | None = None) -> Verdict:
    """`platform` names the kernels to try, which are by default the device's own."""
    device = jax.local_devices()[0]
    draws = 2**20 if kind.startswith("rejection") else 2**11
    platform = platform or device.platform
    with on_host(), kernels_for("cpu"), using_kernels("jax" if platform == "cpu" else "auto"):
        expected = _totals(job_of(kind, draws), jax.local_devices(backend="cpu")[0], draws)[0]
    with jax.enable_x64(False), kernels_for(platform):
        job = job_of(kind, draws if device.platform == "cpu" else 2**40)
        found, compiling, rate = _totals(job, device, draws)
    (ours,) = found.moments.values()
    (theirs,) = expected.moments.values()
    pairs = zip(*map(jax.tree.leaves, (ours.mean, theirs.mean, theirs.error)), strict=True)
    distances = [np.max(abs(a - b) / (error + 1e-5)) for a, b, error in pairs]
    return Verdict(float(np.max(distances)), rate, compiling)
