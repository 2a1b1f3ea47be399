"""One job's rate at its best batch size, with its answer checked against the exact value."""

import tempfile
import time
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fermiq_jax.bench.library_jobs import LibraryJob
from fermiq_jax.common.foreign import Json
from fermiq_jax.engine.estimate import in_errors
from fermiq_jax.errors import collect_warnings
from fermiq_jax.runs.runner import run
from fermiq_jax.store.result_file import Record

# A right answer is called wrong about once in 10⁵ jobs.
_FALSE_ALARM = 1e-5
# A batch size must win by more than the noise of a shared machine.
_CLEAR_GAIN = 1.1


class Timing(NamedTuple):
    """`distance` is the z-score of the entry that is furthest from its exact value."""

    draws_per_second: float
    batch: int | str
    gain: float
    compile_seconds: float
    distance: float
    right: bool


def run_once(config: Json, samples: int) -> Record:
    """One run in a scratch folder. A pilot's few draws are no cause for a warning."""
    with tempfile.TemporaryDirectory() as folder, collect_warnings([]):
        return run(config | {"samples": samples}, folder).runs[0]


def time_job(
    config: Json, pilot: int, seconds: float, deadline: float, tunes: bool = True
) -> Timing:
    """Each trial samples for about `seconds`. Tuning stops at the `deadline` of the clock."""
    compiling = run_once(config, pilot).seconds.compile
    samples = pilot
    for _ in range(3):
        done = run_once(config, samples)
        compiling = max(compiling, done.seconds.compile)
        rate = samples / done.seconds.sample
        if done.seconds.sample > seconds / 2 or time.monotonic() + compiling > deadline:
            break
        samples = max(pilot, int(seconds * rate))
    rates: dict[int | str, float] = {"auto": rate}
    for share in (2, 16, 128) * tunes:
        if time.monotonic() + compiling + 2 * seconds < deadline:
            batch = 1 << max(samples // share, 256).bit_length() - 1
            rates[batch] = samples / run_once(config | {"batch": batch}, samples).seconds.sample
    best = max(rates, key=lambda batch: rates[batch] * (_CLEAR_GAIN if batch == "auto" else 1))
    z_scores = [in_errors(e.mean, e.error, e.exact) for e in done.estimates.values()]
    return Timing(rates[best], best, rates[best] / rate, compiling, *_checked(z_scores))


def time_library_job(job: LibraryJob, draws: int) -> Timing:
    """The first call compiles, and the second is timed whole, with any warm-up that it has."""
    clock = [time.perf_counter()]
    for _ in range(2):
        with collect_warnings([]):
            found, exact = job(draws)
        gaps = in_errors(found.mean, found.error + (0 if found.bias is None else found.bias), exact)
        clock.append(time.perf_counter())
    first, second = np.diff(clock)
    return Timing(draws / second, "", 1.0, max(first - second, 0), *_checked([gaps]))


def _checked(z_scores: list[np.ndarray]) -> tuple[float, bool]:
    gaps = np.concatenate([np.ravel(z) for z in z_scores])
    worst = float(np.abs([gaps.real, gaps.imag]).max())
    return worst, worst < -NormalDist().inv_cdf(_FALSE_ALARM / 4 / gaps.size)
