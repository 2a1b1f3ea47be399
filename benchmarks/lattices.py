"""Simulations of Hubbard lattices on all the cores, beside NumPy on one."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import fermiq_jax as fq
from benchmarks import lattice_baselines as plain
from benchmarks.harness import Effort, Row, timed
from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.config.plan import make_plan
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.kernels.tiling import using_kernels
from fermiq_jax.simulate.determinant import model
from fermiq_jax.simulate.workers import Workers

U, BETA, SLICES = 4, 4, 40
DOPED, HALF_FILLED = 1.5, 2.0
_TARGETS = {("native", DOPED): "≥ 9", ("native", HALF_FILLED): "≥ 18", ("jax", DOPED): "≥ 4"}


def hopping(side: int) -> np.ndarray:
    lattice = fq.models.hubbard([side, side], interaction=0, periodic=True)
    return np.asarray(lattice.quadratic.h)[::2, ::2].real


class Sweeps:
    """The method's own rounds at one step, without the warm-up and the run that finds the bias."""

    def __init__(
        self,
        shape: list[int],
        mu: float,
        kernels: str,
        chains: int,
        sweeps: int,
        **changes: Unchecked,
    ) -> None:
        state = {"type": "hubbard", "shape": shape, "periodic": True, "interaction": U}
        names = ["energy", "double_occupancy", "spin_structure_factor"]
        config = {"state": state | {"mu": mu, "beta": BETA}, "estimate": names}
        config |= {"method": "determinant", "time_step": BETA / SLICES} | changes
        self.kernels, self.workers = kernels, Workers.local()
        self.method = make_plan(load_sweep(config, ())).runs[0].make()
        self.method.chains = chains
        with using_kernels(kernels):
            progress = self.method.start(2000, None, self.workers)
        bridge = [[np.prod(shape) / 2, 0.3]] * 2
        self.progress = progress._replace(
            tuning=dataclasses.replace(progress.tuning, bridge=bridge, is_warm=True)
        )
        self.sweeps = model.Sweeps(0, 0, np.full(chains, sweeps, np.int32))
        # The first round may find that it needs more blocks, and the second then compiles again.
        for _ in range(2):
            self.rate()

    def rate(self) -> float:
        sweeps = self.sweeps
        with using_kernels(self.kernels):
            start = time.perf_counter()
            self.progress, (self.found,) = self.method.model.swept(
                self.progress, self.workers, sweeps
            )
        self.sweeps = sweeps._replace(first=sweeps.first + sweeps.counted[0])
        return sweeps.counted.sum() / (time.perf_counter() - start)


def thermal_lattices(effort: Effort) -> Iterator[Row]:
    """Sweeps a second at U = 4, β = 4 and a step of 0.1, with the measurements."""
    for side in (4,) if effort.quick else (8, 12, 16):
        chains = 8 if side <= 8 else 2
        h = hopping(side) + (U / 2 - DOPED) * np.eye(side**2)
        sweeps = plain.sweeps(np.random.default_rng(0), h, U, BETA, SLICES, chains)
        next(sweeps)
        job = f"determinant, {side} × {side}"
        with jax.enable_x64():
            ours = {
                own: Sweeps([side] * 2, own[1], own[0], 4, 16 if side <= 8 else 2)
                for own in [*_TARGETS][: 3 - 2 * effort.quick]
            }
            baseline = Row(job, "NumPy", [], "sweeps/s")
            rates = {own: [] for own in ours}
            for _ in range(min(effort.repeats, 3)):
                with threadpool_limits(1):
                    baseline.values.append(chains / timed(sweeps.__next__)[0])
                for own, run in ours.items():
                    rates[own].append(run.rate())
        yield baseline
        for (kernels, mu), values in rates.items():
            code = f"fermiq {kernels}, {'doped' if mu == DOPED else 'half filled'}"
            yield Row(job, code, values, "sweeps/s").beside(baseline, _TARGETS[kernels, mu])


def other_sweeps(effort: Effort) -> Iterator[Row]:
    """Beside plain ones: with G(k, τ) and every susceptibility, or projected on as many slices."""
    timed_names = [f"{kind}_susceptibility" for kind in ("spin", "charge", "pair", "d_wave")]
    for side in () if effort.quick else (8, 16):
        state = {"type": "hubbard", "shape": [side] * 2, "periodic": True, "interaction": U}
        names = ["energy", "double_occupancy", "spin_structure_factor"]
        changes: dict[str, Json] = {
            "doped": {},
            "doped, two times": {"estimate": [*names, "green_by_momentum", *timed_names]},
            "half filled": {"state": state | {"mu": HALF_FILLED, "beta": 6}},
            "half filled, projected": {
                "state": state | {"electrons": [side**2 // 2] * 2},
                "method": "projector",
                "projection": 2,
            },
        }
        rows = [Row(f"determinant, {side} × {side}", code, [], "s a sweep") for code in changes]
        with jax.enable_x64():
            count = 16 if side <= 8 else 4
            runs = [Sweeps([side] * 2, DOPED, "auto", 4, count, **own) for own in changes.values()]
            for _ in range(min(effort.repeats, 3)):
                for row, run in zip(rows, runs, strict=True):
                    row.values.append(1 / run.rate())
        yield from (
            rows[0],
            rows[1].beside(rows[0], "≤ 2.5"),
            rows[2],
            rows[3].beside(rows[2], "≤ 1"),
        )


def _plain_quench(method: str, h: np.ndarray, filled: np.ndarray, count: int) -> np.ndarray:
    """Each trajectory's double occupancy at eight times."""
    rng = np.random.default_rng(0)
    if method == "wigner":
        first = plain.wigner_points(rng, np.array([np.diag(own) for own in filled]), count)
        occupations = map(plain.occupations, plain.wigner_steps(rng, first, h, 2, 0.05, 40, 5))
    else:
        orbitals = np.array([np.eye(len(h), dtype=complex)[:, own > 0] for own in filled])
        first = np.tile(orbitals, (count, 1, 1, 1))
        steps = plain.trajectory_steps(rng, first, h, 2, 2, 0.05, 40, 5)
        occupations = ((abs(phi) ** 2).sum(axis=-1) for phi in steps)
    return np.array([n.prod(axis=1).mean(axis=-1) for n in occupations])[1:]


def quenches(effort: Effort) -> Iterator[Row]:
    """1 / (variance × time) of the double occupancy, from a Néel state at U = 2 to t = 2."""
    side, count, samples = (4, 16, 64) if effort.quick else (8, 128, 1024)
    even = np.indices((side, side)).sum(axis=0).ravel() % 2
    filled = np.array([even, 1 - even], float)
    for method, dephasing, target in (("trajectories", 2, "≥ 5"), ("wigner", 0, "≥ 2")):
        job = f"{method}, {side} × {side}"
        rows = [Row(job, code, [], "1/(variance s)") for code in ("NumPy", "fermiq float64")]
        with jax.enable_x64(), warnings.catch_warnings():
            warnings.simplefilter("ignore", fq.FermiqWarning)
            ours = functools.partial(
                fq.simulate.dynamics,
                jax.random.key(0),
                fq.GaussianState.from_occupations(filled.T.ravel()),
                fq.models.hubbard([side, side], interaction=2, periodic=True),
                np.linspace(0.25, 2, 8),
                "double_occupancy",
                samples=samples,
                method=method,
                dephasing=dephasing,
                time_step=0.05,
            )
            ours()
            for _ in range(min(effort.repeats, 2)):
                with threadpool_limits(1):
                    run = functools.partial(_plain_quench, method, hopping(side), filled, count)
                    seconds, values = timed(run)
                rows[0].values.append(count / values.var(axis=1, ddof=1).mean() / seconds)
                seconds, found = timed(ours)
                rows[1].values.append(1 / np.mean(found["double_occupancy"].error ** 2) / seconds)
        yield from (rows[0], rows[1].beside(rows[0], target))
