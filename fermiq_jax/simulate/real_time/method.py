"""What both methods of real time share: the choice of the step, and the rounds of trajectories.

An estimate is the mean over independent trajectories of Gaussian states or points, which all run
through one table of steps (tables.py). A method also follows some of them with other steps or less
noise, as *variants*, and takes its bias from what that changes.
"""

import abc
import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import Numbers, is_traced, real_dtype
from fermiq_jax.common.foreign import Json
from fermiq_jax.common.refusals import refuse_if
from fermiq_jax.engine.estimate import Estimate, check_count
from fermiq_jax.errors import warn
from fermiq_jax.kernels.tiling import CUDA, Tiling, current_platform, fast_kernels
from fermiq_jax.measurements.measurement import Measurement
from fermiq_jax.simulate.jackknife import Sums, zeros_for
from fermiq_jax.simulate.measuring import Measurements
from fermiq_jax.simulate.real_time import steps
from fermiq_jax.simulate.real_time.each_time import AtEachTime
from fermiq_jax.simulate.real_time.forms import Form
from fermiq_jax.simulate.real_time.kicks import Blocks, Kick, Potential
from fermiq_jax.simulate.real_time.paths import Run, Share, advance
from fermiq_jax.simulate.real_time.schedule import Grid, stacked
from fermiq_jax.simulate.real_time.start import Start
from fermiq_jax.simulate.real_time.tables import Evolution, Variant, conserved_species, tabulated
from fermiq_jax.simulate.simulation import Simulation
from fermiq_jax.simulate.workers import Kernel, Work, Workers, counts_in_round, of_one_group

# A native kernel takes one trajectory at a time, which pays from this size on.
_FEWEST_NATIVE_SITES = 6
# Of the states that fill an accelerator.
_NUMBERS_OF_A_LAUNCH = 2**24
_BYTES_FOR_32_GROUPS = 2**27
# Of a step that the user gives, times the interaction and the dephasing.
_LARGEST_KICK = 2.0
_TOO_LONG = (
    "these couplings are too large or change too fast for the default time step, which was chosen "
    "before their values were known; give a time_step near 0.5 over the largest rate"
)
_ANY_SHARE = Share(np.array(0, np.int32), np.array(0, np.int32))


@dataclasses.dataclass(frozen=True)
class Settings:
    """A round has so many `groups`, each with `batches` of `lanes` trajectories.

    A default `step` shrinks where a drive would turn the state by more than `phase`.
    """

    step: float
    phase: float | None
    watched: list[float]
    groups: int
    lanes: int
    batches: int
    precision: str


class Progress(NamedTuple):
    """The sums of each variant."""

    settings: Settings
    done: int
    sums: list[Sums]


class RealTime(Simulation[Progress]):
    """A method says how a step kicks, which runs it makes, and what those show of its bias."""

    #: The default step at the usual rate, for 2,000 trajectories.
    usual_step: ClassVar[float]

    def __init__(self, evolution: Evolution, measurements: Measurements) -> None:
        self.evolution = evolution
        self.measurements = measurements
        self._runs: dict[tuple[float, Tiling], list[Run]] = {}
        self._grids: dict[float, Grid] = {}

    @abc.abstractmethod
    def form(self, species: int | None, tiling: Tiling) -> Form:
        """`species` is None unless there is known to be no pairing."""

    @abc.abstractmethod
    def variants(self, grid: Grid) -> list[Variant]:
        """The first is the run itself."""

    @abc.abstractmethod
    def kicks(self, v: Blocks | None, lengths: np.ndarray) -> Kick:
        """A table, for these interactions and steps."""

    def first_points(self, form: Form) -> Start:
        states = stacked([form.from_covariance(x) for x in self.evolution.covariances])
        return Start(self.evolution.weights, states)

    def guarded(self, run: Run) -> Run:
        """With any refusal that must wait for traced values."""
        return run

    def step_for(self, samples: float) -> float:
        """The default step, at the usual rate."""
        return self.usual_step

    def watched_times(self, step: float) -> list[float]:
        """Those at which it measures for its own checks, whichever times the user lists."""
        return []

    def check_steps(self) -> None:
        """Make the refusals that need the tables, for a few of the steps."""
        self._tabulated(
            [Variant(Grid.of(self.evolution.times[-1:], self.evolution.times[-1] / 8 or 1))]
        )

    def choices(self, samples: int, target_error: float | None, workers: Workers) -> Json:
        return {"settings": dataclasses.asdict(self.settings_for(samples, target_error))}

    def settings_for(self, samples: int, target_error: float | None) -> Settings:
        """The step, and rounds that fill the device."""
        evolution = self.evolution
        # One trajectory scatters by about 0.1 in a mean over a lattice.
        expected = samples if target_error is None else min(samples, (0.1 / target_error) ** 2)
        phase = self.step_for(max(expected, 500)) * steps.USUAL_RATE
        step = evolution.time_step or phase / self._rate()
        if evolution.time_step is None and not evolution.timeline.is_constant:
            step = min(step, evolution.times[-1] / 20 or step)
        # The block exponential grows as fast as the state decays.
        step = min(step, 8 / (float(steps.size_of(evolution.loss + evolution.gain, 0)) or 1e-300))
        watched = self.watched_times(float(step))
        settings = Settings(
            float(step),
            None if evolution.time_step else phase,
            watched,
            32,
            2,
            1,
            real_dtype().name,
        )
        run = self.runs(settings)[0]
        shapes = _shapes_of(run)
        size = sum(
            a.size * np.result_type(a.dtype, float).itemsize for a in jax.tree.leaves(shapes)
        )
        what = "the size in bytes of these estimates at all the times"
        limits.require(size, limits.ARRAY_BYTES / 16, what, "estimate")
        groups = min(32 if 32 * size <= _BYTES_FOR_32_GROUPS else 16, samples)
        # A target is looked at after whole rounds, so they must not be far longer than it needs.
        each = -(-min(samples, max(int(expected), 1024)) // groups)
        numbers = run.start.states[0].size
        tiling = run.form.tiling
        room = _NUMBERS_OF_A_LAUNCH if not tiling.on_cpu else 0 if tiling.kernels else 2**13
        lanes = 2 * -(-min(max(room // numbers, 2), each) // 2)
        # A round takes each group a few tenths of a second.
        work = numbers * (run.start.states.shape[-1] + 32) * max(run.stages.counts.sum(), 1)
        batches = max(
            min(2 ** (30 if tiling.on_cpu else 36) // (work * lanes), -(-each // lanes), 4096), 1
        )
        return dataclasses.replace(settings, groups=groups, lanes=lanes, batches=int(batches))

    def _jumps(self, if_traced: float | None = 1) -> Numbers | float:
        evolution = self.evolution
        return steps.size_of(evolution.dephasing + evolution.loss + evolution.gain, if_traced)

    def _rate(self) -> float:
        """The least that the Hamiltonian has at a few times. Traced couplings count as usual."""
        every = map(self.evolution.timeline.at, np.linspace(0, self.evolution.times[-1], 5))
        rate = min(map(float, map(steps.rate_of, every))) + float(self._jumps())
        return steps.effective(rate) or steps.USUAL_RATE

    def grid(self, settings: Settings) -> Grid:
        """Its times are the user's, and those that are watched."""
        step, timeline = settings.step, self.evolution.timeline
        if step not in self._grids:
            times = np.sort(np.concatenate([self.evolution.times, settings.watched]))
            self._grids[step] = (
                Grid.of(times, step)
                if timeline.is_constant or not times[-1]
                else steps.following(timeline, times, step, settings.phase, float(self._jumps()))
            )
        return self._grids[step]

    def runs(self, settings: Settings) -> list[Run]:
        """The tables of each variant."""
        key = settings.step, self._tiling()
        if key not in self._runs:
            main, *others = self._tabulated(self.variants(grid := self.grid(settings)))
            if settings.phase and is_traced((main.hops, main.kicks)):
                too_long = steps.are_too_long(self.evolution.timeline, grid, self._jumps(None))
                words = refuse_if(too_long, main.key, lambda: _TOO_LONG, "time_step")
                main = dataclasses.replace(main, key=words)
            self._runs[key] = [main, *others]
        sizes = {name: getattr(settings, name) for name in ("groups", "lanes", "batches")}
        return [dataclasses.replace(run, **sizes) for run in self._runs[key]]

    def _tiling(self) -> Tiling:
        return Tiling(current_platform(), 1, kernels=fast_kernels())

    def _tabulated(self, variants: list[Variant]) -> list[Run]:
        evolution = self.evolution
        times = np.concatenate([variants[0].grid.times, *(own.grid.middles for own in variants)])
        every = list({id(own): own for own in map(evolution.timeline.at, times)}.values())
        species = conserved_species(every, evolution.covariances)
        sites = evolution.timeline.modes // (species or 1)
        tiling = self._tiling()
        if tiling.kernels != CUDA and (sites < _FEWEST_NATIVE_SITES or species is None):
            tiling = dataclasses.replace(tiling, kernels="")
        form = self.form(species, tiling)
        start = self.first_points(form)
        given = form, start, self.kicks, self.measurements
        table = functools.cache(lambda place: tabulated(evolution, variants[place], *given))
        runs = []
        for variant in variants:
            run = table(next(i for i, own in enumerate(variants) if own.grid is variant.grid))
            if start.roots is not None:
                own = dataclasses.replace(start, amplitude=np.array(variant.amplitude))
                run = dataclasses.replace(run, start=own)
            if variant.is_free:
                run = dataclasses.replace(run, kicks=cast(Potential, run.kicks).freed())
            runs.append(self.guarded(run))
        return runs

    def _groups(self, settings: Settings) -> list[int]:
        variants = self.variants(self.grid(settings))
        return [max(math.ceil(own.share * settings.groups), 1) for own in variants]

    def blank_of(self, choices: Json) -> Progress:
        settings = Settings(**choices["settings"])
        shapes = map(_shapes_of, self.runs(settings))
        return Progress(settings, 0, [*map(zeros_for, self._groups(settings), shapes)])

    def round_size(self, progress: Progress) -> int:
        return progress.settings.groups * progress.settings.lanes * progress.settings.batches

    def working_bytes(self, progress: Progress) -> float:
        run = self.runs(progress.settings)[0]
        tables = sum(a.nbytes for a in jax.tree.leaves(run))
        number = 2 * np.dtype(progress.settings.precision).itemsize
        return 4.0 * tables + 12 * number * run.lanes * run.start.states[0].size

    def at_once(self, progress: Progress, workers: Workers) -> int:
        """The same for every variant, so that they share one compiled round."""
        run = self.runs(progress.settings)[0]
        filling = max(_NUMBERS_OF_A_LAUNCH // (run.lanes * run.start.states[0].size), 1)
        return workers.at_once(
            min(run.groups, filling * workers.count), self.working_bytes(progress)
        )

    def _shares(self, settings: Settings, done: int, samples: int) -> list[Share]:
        groups = settings.groups
        counted = counts_in_round(done, samples, groups, settings.lanes * settings.batches)
        first = (done + np.arange(groups)).astype(np.int32)
        variants = self.variants(self.grid(settings))
        # With no share, a run has nothing random, and one trajectory is enough.
        return [
            Share(first[:count], counted[:count] if own.share else np.ones(1, np.int32))
            for own, count in zip(variants, self._groups(settings), strict=True)
        ]

    def step(self, progress: Progress, samples: int, workers: Workers) -> Progress:
        settings = progress.settings
        shares = self._shares(settings, progress.done, samples)
        found = self.followed(advance, self.runs(settings), shares, progress, workers)
        sums = [*map(Sums.plus, progress.sums, found)]
        return Progress(settings, min(progress.done + self.round_size(progress), samples), sums)

    def followed(
        self,
        kernel: Kernel,
        given: list[PyTree],
        shares: list[Share],
        progress: Progress,
        workers: Workers,
    ) -> list[PyTree]:
        """What the kernel finds in one round of each variant."""
        runs = [Work(kernel, own, None, share) for own, share in zip(given, shares, strict=True)]
        found = workers.map(runs, self.at_once(progress, workers), self.working_bytes(progress))
        return [results for _, results in found]

    def traced(self, settings: Settings, samples: int) -> Progress:
        """All the trajectories in one computation, for `jit`, `vmap` and `grad`."""
        batches = -(-samples // (settings.groups * settings.lanes))
        settings = dataclasses.replace(settings, batches=batches)
        main, *others = self.runs(settings)
        runs = [main, *lax.stop_gradient(others)]
        return Progress(
            settings, samples, [*map(_all_groups, runs, self._shares(settings, 0, samples))]
        )

    def fitted(self, name: str, measurement: Measurement, means: PyTree) -> Measurement:
        return AtEachTime(measurement.sites, [measurement]).near(means[name])

    def rounding(self, values: PyTree, settings: Settings) -> PyTree:
        """What the rounding of all the steps may add."""
        share = float(np.finfo(settings.precision).eps) * (
            16 + 2 * int(self.grid(settings).counts.sum())
        )
        return jax.tree.map(lambda a: share * a, values)

    def check(self, progress: Progress, found: dict[str, Estimate]) -> Json:
        check_count(progress.done, "trajectories")
        longest = float(self.grid(progress.settings).lengths.max(initial=0))
        if self.evolution.time_step:
            strengths = self.evolution.timeline.at(self.evolution.times[-1] / 2).strengths
            kick = steps.size_of(strengths, 0) + steps.size_of(self.evolution.dephasing, 0)
            if longest * kick > _LARGEST_KICK:
                problem = "time_step is too long for the bias to be estimated"
                warn(f"{problem}; leave it out, or make it less than {_LARGEST_KICK / kick:.2g}")
        return {"time_steps": [longest]}


def _shapes_of(run: Run) -> Sums:
    return of_one_group(advance).eval_shape(run, None, _ANY_SHARE)[1]  # type: ignore[attr-defined]


@jax.jit
def _all_groups(run: Run, shares: Share) -> Sums:
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        own = functools.partial(advance, run, None)
        return (lax.map(own, shares) if run.form.tiling.on_cpu else jax.vmap(own)(shares))[1]
