"""Determinant Monte Carlo as a simulation: its rounds of measurement, its estimates, its checks.

After the warm-up, each round sweeps the chains of every time step. An estimate is the sum of the
runs' values with the weights that extrapolate them to Δτ = 0. See slices.py for the weight of a
field, sweep.py for the updates, and time_step.py for the extrapolation.

At a fixed density each run also sums its slopes in μ, and its values are moved along those to the
density that is wanted (filling.py).
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, PyTree

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import Numbers, changed, real_dtype
from fermiq_jax.common.foreign import Json
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.propagation import Function
from fermiq_jax.errors import warn
from fermiq_jax.measurements.energy import Energy
from fermiq_jax.measurements.measurement import Measurement
from fermiq_jax.measurements.responses import Entropy
from fermiq_jax.simulate.determinant import filling, time_step, warm_up
from fermiq_jax.simulate.determinant.adaptation import warmed
from fermiq_jax.simulate.determinant.chain import ROUND_SWEEPS, SLOW_MODES
from fermiq_jax.simulate.determinant.excitations import excitations
from fermiq_jax.simulate.determinant.exposure import expose
from fermiq_jax.simulate.determinant.filling import FILLING
from fermiq_jax.simulate.determinant.model import Model, Sweeps, fields_on_host
from fermiq_jax.simulate.determinant.record import Chains, Progress, Settings, Tuning
from fermiq_jax.simulate.determinant.tails import first_field
from fermiq_jax.simulate.determinant.warm_chains import WarmChains
from fermiq_jax.simulate.imaging import Exposure, Window
from fermiq_jax.simulate.jackknife import Sums, combined
from fermiq_jax.simulate.simulation import Simulation
from fermiq_jax.simulate.workers import Workers

# The errors come from so many groups at least, however many chains an accelerator runs.
_FEWEST_GROUPS = 64
_USUAL_WARM_UP = 48
# A guess at how many chains of 64 sites double the time of a sweep of one, on a large card.
_CHAINS_THAT_FILL_A_CARD = 200


class Determinant(Simulation[Progress]):
    """Three runs with different time steps, each of independent chains."""

    name = "determinant"

    def __init__(
        self, model: Model, step: float | None, chains: int | None, warm: WarmChains | None = None
    ) -> None:
        self.warm = warm
        self.model = model
        self.measurements = model.measurements
        self.time_step = step
        self.chains = chains
        self.first_mu = 0.0
        if model.particles is not None:
            density = model.particles / model.sites
            self.first_mu = filling.hartree_potential(model.couplings, model.beta, density)
        self.first_field = first_field(model, self.first_mu)
        self._excitations: tuple[Tuning | None, list[PyTree]] = None, []

    def choices(self, samples: int, target_error: float | None, workers: Workers) -> Json:
        model = self.model
        sweeps = samples
        if target_error is not None:
            # The target is taken for that of one site's energy, which asks for the finest step.
            sweeps = min(samples, max(2000, round(0.16 / model.sites / target_error**2)))
        chains = self.chains or self._chains_for(sweeps, workers)
        pools = range(1, 1 if workers.on_cpu else chains // max(_FEWEST_GROUPS, workers.count) + 1)
        pool = max((size for size in pools if not chains % size), default=1)
        settings = self.sliced(Settings(chains, pool, [], real_dtype().name), sweeps)
        settings = self.warm.settings_for(settings) if self.warm else settings
        tuning = self.first_tuning(settings)
        tuning = self.warm.tuning_for(model, settings, tuning) if self.warm else tuning
        return {"settings": vars(settings), "tuning": vars(tuning)}

    def sliced(self, blank: Settings, sweeps: int) -> Settings:
        """With the slices that suit so many sweeps."""
        model = self.model
        if self.time_step is None:
            fewest = model.fewest_slices(model.beta, self.first_mu)
            slices = time_step.default_slices(
                model.beta, model.hopping, model.u, sweeps, model.sites, model.squares, fewest
            )
        else:
            slices = time_step.given_slices(model.beta, self.time_step, model.hopping, model.u)
        return dataclasses.replace(blank, slices=slices)

    def _chains_for(self, sweeps: int, workers: Workers) -> int:
        """C chains that share S sweeps take the time (warm-up + S / C) · (those that fill + C)."""
        if workers.on_cpu:
            # The covariance of the default times needs more groups than there are times.
            least = 32 if sweeps >= (1000 if self.measurements.with_taus else 20_000) else 16
            # A core that would be idle can warm a chain of its own at no cost.
            each = -(-least // workers.count)
            return max(least, min(each * workers.count, sweeps // 32))
        filling = workers.count * _CHAINS_THAT_FILL_A_CARD * (64 / self.model.sites) ** 1.5
        best = min(math.sqrt(sweeps * filling / _USUAL_WARM_UP), sweeps / 24, limits.CHAINS / 2)
        return 2 ** round(math.log2(max(best, 16)))

    def first_tuning(self, settings: Settings) -> Tuning:
        """Before any sweep."""
        mu, blocks = self.first_mu, self.model.first_blocks(settings, self.first_mu)
        return Tuning([mu] * len(settings.slices), blocks, field=self.first_field.name)

    def start(self, samples: int, target_error: float | None, workers: Workers) -> Progress:
        """The fields are random, unless they are warm."""
        progress = super().start(samples, target_error, workers)
        if self.warm and progress.tuning.owed:
            count = progress.settings.slices[0]
            np.asarray(progress.chains.fields[0])[:, :, :count] = self.warm.fields_of(count)
            return progress
        for chain, own in enumerate(np.asarray(progress.chains.fields[0])):
            rng = np.random.default_rng([*self.model.key.tolist(), chain])
            own[...] = 2 * rng.integers(2, size=own.shape) - 1
        return progress

    def blank_of(self, choices: Json) -> Progress:
        settings, tuning = Settings(**choices["settings"]), Tuning(**choices["tuning"])
        count = settings.chains
        first = np.zeros(
            (count, self.measurements.copies, max(settings.slices), self.model.sites), np.int8
        )
        chains = Chains(
            fields=[first] * len(settings.slices),
            moments=np.zeros((2, 3, count, SLOW_MODES)),
            signs=np.zeros(settings.groups),
            slow=np.zeros((count, tuning.settled * (not tuning.is_warm), SLOW_MODES)),
        )
        return Progress(settings, tuning, 0, self.model.no_sums(settings, tuning), chains)

    def on_host(self, progress: Progress) -> Progress:
        fields = [fields_on_host(progress, run) for run in range(len(progress.sums))]
        return progress._replace(chains=progress.chains._replace(fields=[*fields]))

    def at_once(self, progress: Progress, workers: Workers) -> int:
        return workers.at_once(progress.settings.groups, self.working_bytes(progress))

    def round_size(self, progress: Progress) -> int:
        return progress.settings.chains * self.measurements.copies * ROUND_SWEEPS

    def working_bytes(self, progress: Progress) -> float:
        return self.model.working_bytes(progress.settings, progress.tuning)

    def step(self, progress: Progress, samples: int, workers: Workers) -> Progress:
        if not progress.tuning.is_warm:
            return warmed(self.model, progress, samples, workers)
        settings, tuning = progress.settings, progress.tuning
        chains, copies = settings.chains, self.measurements.copies
        done = progress.done // copies
        swept = done // chains
        runs = Sweeps.of_each_run(settings, tuning.warm_up + swept, done, -(-samples // copies))
        progress, found = self.model.swept(progress, workers, *runs)
        sums = [old.plus(new.sums) for old, new in zip(progress.sums, found, strict=True)]
        slow = np.asarray(found[0].slow)[:, : runs[0].counted.max()]
        moments = progress.chains.moments.copy()
        moments[int(swept >= tuning.settled)] += warm_up.moments_of(
            warm_up.tamed(slow, tuning.bridge)
        )
        done = min(progress.done + self.round_size(progress), samples)
        if done >= self.round_size(progress):
            filling.require_a_sign(filling.signs(sums[0]), done, samples, done == samples)
        progress = Progress(
            settings, progress.tuning, done, sums, progress.chains._replace(moments=moments)
        )
        return self._watched(progress, swept + ROUND_SWEEPS)

    def exposures(
        self, progress: Progress, window: Window, samples: int, workers: Workers
    ) -> Iterator[list[Exposure]]:
        while not progress.tuning.is_warm:
            progress = self.step(progress, samples, workers)
        settings = progress.settings
        first = progress.tuning.warm_up + progress.done // settings.chains + ROUND_SWEEPS
        for done in range(0, samples, settings.chains * ROUND_SWEEPS):
            runs = Sweeps.of_each_run(settings, first + done // settings.chains, done, samples)
            progress, found = self.model.swept(
                progress, workers, *runs, instead=lambda shared: (expose, (shared, window))
            )
            yield [
                Exposure.of(own.sums, sweeps.counted, settings.pool)
                for own, sweeps in zip(found, runs, strict=True)
            ]

    def contrasts(self, progress: Progress) -> Float[np.ndarray, "causes runs"]:
        slices = progress.settings.slices
        return np.pad(
            [[1, 0] - time_step.extrapolation(slices[:2])], [(0, 0), (0, len(slices) - 2)]
        )

    def _watched(self, progress: Progress, swept: int) -> Progress:
        """Sweeps that still drifted were only more of the warm-up."""
        settings, tuning, moments = progress.settings, progress.tuning, progress.chains.moments
        settled = tuning.settled
        is_due = 2 * settled <= swept < 2 * settled + ROUND_SWEEPS
        drifts = is_due and warm_up.still_drift(moments)
        if warm_up.disagree(moments, settled) or (drifts and settled >= warm_up.MOST_SWEEPS):
            raise warm_up.refusal(settled + swept, tuning.field)
        if not drifts:
            return progress
        tuning = dataclasses.replace(
            tuning, warm_up=tuning.warm_up + swept, settled=settled + swept
        )
        chains = progress.chains._replace(moments=np.zeros_like(moments))
        return Progress(settings, tuning, 0, self.model.no_sums(settings, tuning), chains)

    def weights(self, progress: Progress) -> Sequence[float]:
        return (
            [1.0]
            if self.time_step
            else time_step.extrapolation(progress.settings.extrapolated).tolist()
        )

    def shifts(self, function: Function, progress: Progress) -> list[PyTree]:
        slices = progress.settings.slices
        line = np.pad(time_step.extrapolation(slices[:2]), (0, len(slices) - 2))
        own = self.weights(progress)
        weights = np.pad(own, (0, len(slices) - len(own)))
        means = [run.mean() for run in progress.sums]
        values = [function(mean) for mean in means]
        rounding = 64 * float(np.finfo(progress.settings.precision).eps)
        shifts = [combined(weights - line, values), combined([rounding], values[:1])]
        if self.model.particles is None:
            return shifts
        # The second order in δμ. The third cumulant of N is at most twice its variance.
        change = filling.change_of_mu(means[0], self.model.particles, self.model.beta)
        unmoved = function(filling.at_its_target(means[0], self.model.particles))
        size = self.model.beta * abs(float(change))
        return [*shifts, combined([size, -size], [values[0], unmoved])]

    def unseen(self, name: str, progress: Progress) -> list[PyTree]:
        # Chains that started with other numbers of particles had left them within the warm-up.
        tuning = progress.tuning
        if self._excitations[0] != tuning:
            self._excitations = tuning, excitations(self.model, progress.settings, tuning)
        share = tuning.settled / warm_up.ROUND / max(progress.done, 1)
        found = self._excitations[1]
        return [combined([share], [self.own_means(name, own | {"mu": 0.0})]) for own in found]

    def with_potentials(self, progress: Progress) -> Progress:
        """With each run's μ among its means."""
        sums = [
            Sums(run.weight, run.values | {"mu": mu * run.weight})
            for run, mu in zip(progress.sums, progress.tuning.mu, strict=True)
        ]
        return progress._replace(sums=sums)

    def own_means(self, name: str, values: PyTree) -> PyTree:
        return {
            kind: own if kind == "mu" else {key: own[key] for key in (name, FILLING)}
            for kind, own in values.items()
        }

    def fitted(self, name: str, measurement: Measurement, means: PyTree) -> Measurement:
        return measurement.near(means["plain"][name])

    def entries(
        self, name: str, measurement: Measurement, means: PyTree, particles: Numbers | None = None
    ) -> dict[str, PyTree]:
        if isinstance(measurement, Entropy):
            return {name: 2**0.5 * measurement.scale(self.model.beta) * means["plain"][name]}
        if self.model.particles is None:
            return measurement.entries(means["plain"][name])
        target = self.model.particles if particles is None else particles
        change = filling.change_of_mu(means, target, self.model.beta)
        mu = means["mu"] + change
        if name == FILLING:
            return measurement.entries(means["plain"][name]) | {"mu": mu}
        moved = filling.at_fixed_density(means, name, change)
        if not isinstance(measurement, Energy):
            return measurement.entries(moved)
        # The chains measure H − μN, and the user's H has no such term.
        return {name: moved + mu * filling.at_fixed_density(means, FILLING, change).particles}

    def estimates(self, progress: Progress) -> dict[str, Estimate]:
        found = super().estimates(self.with_potentials(progress))
        if progress.tuning.gap:
            # The edges of the gap were found to about the temperature.
            found["mu"] = changed(found["mu"], bias=found["mu"].bias + 1 / self.model.beta)
        # The sign belongs to the sampling, and has no limit to extrapolate to.
        signs = filling.signs(progress.sums[0])
        error = signs.std(ddof=1) / len(signs) ** 0.5 if len(signs) > 1 else math.inf
        sign = 1 / progress.sums[0].mean()["plain"][FILLING].size
        found[FILLING] = dataclasses.replace(found[FILLING], mean=sign, error=error, bias=None)
        return found

    def check(self, progress: Progress, found: dict[str, Estimate]) -> Json:
        settings, tuning = progress.settings, progress.tuning
        sign = found[FILLING]
        if sign.mean < 10 * sign.error:
            warn(f"the mean sign is only {sign}, so the error bars are rough; raise samples")
        if progress.done < 8 * settings.chains:
            sweeps = f"{progress.done} sweeps, too few to trust them"
            warn(f"the error bars rest on only {sweeps}; use at least {8 * settings.chains}")
        return {
            "precision": settings.precision,
            "chains": settings.chains * self.measurements.copies,
            "field": tuning.field,
            "line_moves": tuning.lines,
            "time_steps": [
                self.model.step(settings, run) for run in range(len(settings.extrapolated))
            ],
            "warm_up": tuning.warm_up,
            "blocks": tuning.blocks,
            "drift": tuning.drift,
        }
