"""Timing, and the row of the table that each measurement makes."""

import dataclasses
import functools
import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import fermiq_jax as fq
from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.engine.estimate import in_errors


@dataclass(frozen=True)
class Effort:
    seconds: float
    repeats: int
    quick: bool = False
    # A checkout of another release, to measure beside this one.
    earlier: Path | None = None


FULL, QUICK = Effort(0.4, 5), Effort(0.02, 2, quick=True)


@dataclass
class Row:
    """`values` has one entry for each repeat. `ratio` is to `against`, measured in the same run."""

    job: str
    code: str
    values: list[float]
    unit: str = "draws/s"
    compile_seconds: float | None = None
    correct: bool | None = None
    ratio: float | None = None
    against: str = ""
    target: str = ""

    @property
    def median(self) -> float:
        return statistics.median(self.values)

    def beside(self, other: "Row", target: str = "") -> "Row":
        """The ratio is taken repeat by repeat, where the two took turns."""
        paired = len(self.values) == len(other.values)
        ratios = np.divide(self.values, other.values if paired else other.median)
        self.ratio = float(np.median(ratios))
        self.against = other.code
        self.target = target
        return self


def chain_covariance(modes: int) -> np.ndarray:
    hamiltonian = fq.models.kitaev(modes, pairing=0.7, mu=0.4)
    return np.asarray(fq.GaussianState.thermal(hamiltonian, 1.5).covariance, float)


def agrees(mean: Unchecked, error: Unchecked, exact: Unchecked, draws: float = np.inf) -> bool:
    """Within 4.5 standard errors, widened for many entries and for few draws."""
    distance = in_errors(mean, error, exact)
    allowed = stats.t.isf(stats.norm.sf(4.5) / distance.size, max(draws / 4, 1))
    return bool(np.abs([distance.real, distance.imag]).max() < allowed)


def count_agrees(accepted: int, draws: int, modes: int) -> bool:
    share = np.exp(fq.closed_forms.log_volume(modes) - fq.closed_forms.log_cube_volume(modes))
    return bool(stats.binomtest(accepted, draws, share).pvalue > 1e-5)


def timed(function: Callable[[], Unchecked]) -> tuple[float, Unchecked]:
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def run(config: dict[str, Unchecked]) -> fq.Result:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", fq.FermiqWarning)
        return fq.run(config, folder)


_WORKER = """
import json, sys, fermiq_jax.cli.process as process
process.start_jax()
import fermiq_jax as fq
for line in sys.stdin:
    fq.run(*json.loads(line))
    print(flush=True)
"""


@functools.cache
def _worker(checkout: Path) -> subprocess.Popen:
    """It keeps its compiled kernels, and ends with its input."""
    command = [sys.executable, "-W", "ignore", "-c", _WORKER]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, cwd=checkout, text=True, **pipes)


def run_in(checkout: Path, config: Json) -> fq.Result:
    """By the batch runner of another release."""
    worker = _worker(checkout)
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps([config, folder]), file=worker.stdin, flush=True)
        worker.stdout.readline()
        return fq.load(folder)


class BatchRate:
    """Draws per second of a batch run. A pilot compiles it and sets the size of the repeats."""

    def __init__(
        self,
        job: str,
        code: str,
        config: dict[str, Unchecked],
        pilot: int,
        effort: Effort,
        run: Callable[[dict[str, Unchecked]], fq.Result] = run,
    ) -> None:
        self.run = run
        compiled = run(config | {"samples": pilot}).runs[0].seconds.compile
        samples = pilot
        for _ in range(0 if effort.quick else 2):
            spent = run(config | {"samples": samples}).runs[0].seconds.sample
            samples = max(pilot, int(samples * effort.seconds / spent))
        self.config = config | {"samples": samples}
        self.row = Row(job, code, [], "draws/s", compiled, correct=True)
        self.variances: list[float] = []

    def repeat(self) -> None:
        done = self.run(self.config | {"seed": len(self.row.values)}).runs[0]
        self.row.values.append(self.config["samples"] / done.seconds.sample)
        entry = done.estimates.get("covariance") or next(iter(done.estimates.values()))
        self.variances.append(float(np.sum(np.abs(entry.error) ** 2)) * self.config["samples"])
        self.row.correct = self.row.correct and all(
            e.exact is None or agrees(e.mean, e.error, e.exact, e.effective_samples)
            for e in done.estimates.values()
        )

    def time_to_error(self) -> Row:
        """The seconds after which the errors, summed in squares over the entries, are 0.01."""
        variance = statistics.mean(self.variances)
        seconds = [variance / rate / 0.01**2 for rate in self.row.values]
        return dataclasses.replace(self.row, values=seconds, unit="s")


def in_turns(rates: list[BatchRate], effort: Effort) -> list[Row]:
    """The repeats take turns, so that a drift in the machine's speed spares their ratios."""
    for _ in range(effort.repeats):
        for rate in rates:
            rate.repeat()
    return [rate.row for rate in rates]


def earlier_rates(
    job: str, config: dict[str, Unchecked], pilot: int, effort: Effort
) -> list[BatchRate]:
    """One, or none if no other release was named."""
    if effort.earlier is None:
        return []
    runner = functools.partial(run_in, effort.earlier)
    return [BatchRate(job, "earlier release", config, pilot, effort, runner)]


def run_rate(job: str, code: str, config: dict[str, Unchecked], pilot: int, effort: Effort) -> Row:
    return in_turns([BatchRate(job, code, config, pilot, effort)], effort)[0]
