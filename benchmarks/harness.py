"""Timing, and the row of the table that each measurement makes."""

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
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.estimate import in_errors


@dataclass(frozen=True)
class Effort:
    seconds: float
    repeats: int
    quick: bool = False
    # A checkout of another release, to measure beside this one.
    earlier: Path | None = None


FULL, QUICK = Effort(1.0, 5), Effort(0.02, 2, quick=True)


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
        self.ratio, self.against, self.target = self.median / other.median, other.code, target
        return self


def chain(modes: int) -> dict[str, Unchecked]:
    return {"type": "kitaev", "sites": modes, "pairing": 0.7, "mu": 0.4, "beta": 1.5}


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


def run_in(checkout: Path, config: dict[str, Unchecked]) -> fq.Result:
    """By the command of another release."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "job.yaml")).write_text(json.dumps(config))
        command = [sys.executable, "-m", "fermiq_jax", "run", path, "--out", folder]
        subprocess.run(command, cwd=checkout, check=True, capture_output=True)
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

    def repeat(self) -> None:
        done = self.run(self.config | {"seed": len(self.row.values)}).runs[0]
        self.row.values.append(self.config["samples"] / done.seconds.sample)
        self.row.correct = self.row.correct and all(
            agrees(e.mean, e.error, e.exact, e.effective_samples) for e in done.estimates.values()
        )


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
