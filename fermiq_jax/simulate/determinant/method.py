"""Determinant Monte Carlo as a simulation: its rounds of measurement, its estimates, its checks."""

import dataclasses
import functools
import json
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree

from fermiq_jax.common.arrays import Numbers, real_dtype
from fermiq_jax.common.foreign import Json
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.propagation import Function
from fermiq_jax.errors import warn
from fermiq_jax.simulate.determinant import filling, time_step, warm_up
from fermiq_jax.simulate.determinant.adaptation import warmed
from fermiq_jax.simulate.determinant.chain import SLOW_MODES
from fermiq_jax.simulate.determinant.decoupling import REAL
from fermiq_jax.simulate.determinant.excitations import excitations
from fermiq_jax.simulate.determinant.filling import FILLING
from fermiq_jax.simulate.determinant.model import Model, Sweeps
from fermiq_jax.simulate.driver import Progress, Simulation, counts_in_round
from fermiq_jax.simulate.estimators.correlations import Energy
from fermiq_jax.simulate.estimators.estimator import Estimator
from fermiq_jax.simulate.jackknife import Sums, combined
from fermiq_jax.simulate.workers import Workers


class Determinant(Simulation):
    """Three runs with different time steps, each of independent chains."""

    name = "determinant"

    def __init__(self, model: Model, step: float | None, chains: int | None) -> None:
        self.model = model
        self.estimators = model.estimators
        self.time_step = step
        self.chains = chains
        self._excitations = functools.lru_cache(1)(lambda own: excitations(model, json.loads(own)))

    def choose_settings(self, samples: int, target_error: float | None, workers: Workers) -> Json:
        model = self.model
        sweeps = samples
        if target_error is not None:
            # The target is taken for that of one site's energy, which asks for the finest step.
            sweeps = min(samples, max(2000, round(0.16 / model.sites / target_error**2)))
        if self.time_step is None:
            slices = time_step.default_slices(
                model.beta, model.hopping, model.u, sweeps, model.sites, model.squares
            )
        else:
            slices = time_step.given_slices(model.beta, self.time_step, model.hopping, model.u)
        mu = 0.0
        if model.particles is not None:
            mu = filling.hartree_potential(
                model.couplings, model.beta, model.particles / model.sites
            )
        # Each chain needs its own warm-up, which costs an accelerator no more time.
        groups = 32 if sweeps >= 20_000 else 16
        groups = groups if workers.on_cpu else max(groups, min(sweeps // 64, 256))
        groups = max(groups, len(workers.devices) * workers.processes if sweeps >= 20_000 else 0)
        largest = model.largest_level(mu)
        return {
            "groups": self.chains or groups,
            "slices": slices,
            "blocks": time_step.first_blocks(model.beta, largest, model.u, max(slices)),
            "mu": [mu] * len(slices),
            "searches": 0,
            "gap": False,
            "field": REAL.name,
            "lines": 0,
            "bridge": [[0.0, 0.0]] * 2,
            "warm_up": 0,
            "settled": 0,
            "is_warm": False,
            "drift": 0.0,
            "precision": real_dtype().name,
        }

    def init(self, settings: Json) -> Progress:
        groups = settings["groups"]
        shape = self.estimators.copies, max(settings["slices"]), self.model.sites
        seeds = ([*self.model.key.tolist(), group] for group in range(groups))
        bits = (np.random.default_rng(seed).integers(2, size=shape) for seed in seeds)
        first = np.stack([(2 * own - 1).astype(np.int8) for own in bits])
        chains = {
            "fields": [first] * len(settings["slices"]),
            "slow": np.zeros((groups, settings["settled"] * (not settings["is_warm"]), SLOW_MODES)),
            "signs": np.zeros(groups),
            "moments": np.zeros((2, 3, groups, SLOW_MODES)),
        }
        return Progress(settings, 0, self.model.no_sums(settings), chains)

    def converted(self, progress: Progress) -> Progress | None:
        is_cold = self.model.beta * self.model.u > warm_up.NEVER_STICKS
        may_be_trapped = is_cold and warm_up.numbers_are_stiff(progress.settings["bridge"])
        if may_be_trapped or not progress.settings["is_warm"]:
            return None
        moments = np.zeros_like(progress.chains["moments"])
        return progress._replace(chains=progress.chains | {"moments": moments})

    def round_size(self, settings: Json) -> int:
        return settings["groups"] * self.estimators.copies * time_step.SWEEPS[0]

    def sums_of_a_group(self, settings: Json) -> list[Sums]:
        return [self.model.sums_of_a_group(settings)] * len(settings["slices"])

    def chain_bytes(self, settings: Json) -> float:
        # A checkpoint holds each sign of a field as a float.
        signs = len(settings["slices"]) * max(settings["slices"]) * self.model.sites
        return 4.0 * self.estimators.copies * signs

    def working_bytes(self, settings: Json) -> float:
        # The stack has two copies, and each point a few values for every pair of sites.
        points = len(self.model.edges(settings, 0)) - 1
        matrices = 8 * settings["blocks"] + 10 * points + 20
        return 16.0 * self.estimators.copies * matrices * self.model.sites**2

    def step(self, progress: Progress, samples: int, workers: Workers) -> Progress:
        if not progress.settings["is_warm"]:
            return warmed(self.model, progress, samples, workers)
        settings = progress.settings
        groups, copies = settings["groups"], self.estimators.copies
        done = progress.done // copies
        counted = counts_in_round(done, -(-samples // copies), groups, time_step.SWEEPS[0])
        swept = done // groups
        sums = []
        moments = progress.chains["moments"].copy()
        for run, old in enumerate(progress.sums):
            own = -(-counted * time_step.SWEEPS[run] // time_step.SWEEPS[0])
            sweeps = Sweeps(run, settings["warm_up"] + swept, own)
            progress, found = self.model.swept(progress, sweeps, workers)
            sums.append(old.plus(found.sums))
            if not run:
                slow = warm_up.tamed(np.asarray(found.slow)[:, : own.max()], settings["bridge"])
                moments[int(swept >= settings["settled"])] += warm_up.moments_of(slow)
        done = min(progress.done + self.round_size(settings), samples)
        if done >= self.round_size(settings):
            filling.require_a_sign(filling.signs(sums[0]), done, samples, done == samples)
        progress = Progress(progress.settings, done, sums, progress.chains | {"moments": moments})
        return self._watched(progress, swept + time_step.SWEEPS[0])

    def _watched(self, progress: Progress, swept: int) -> Progress:
        """Sweeps that still drifted were only more of the warm-up."""
        settings, moments = progress.settings, progress.chains["moments"]
        settled = settings["settled"]
        is_due = 2 * settled <= swept < 2 * settled + time_step.SWEEPS[0]
        drifts = is_due and warm_up.still_drift(moments)
        if warm_up.disagree(moments, settled) or (drifts and settled >= warm_up.MOST_SWEEPS):
            raise warm_up.refusal(settled + swept, settings["field"])
        if not drifts:
            return progress
        settings = settings | {"warm_up": settings["warm_up"] + swept, "settled": settled + swept}
        chains = progress.chains | {"moments": np.zeros_like(moments)}
        return Progress(settings, 0, self.model.no_sums(settings), chains)

    def weights(self, settings: Json) -> Sequence[float]:
        return [1.0] if self.time_step else time_step.extrapolation(settings["slices"]).tolist()

    def shifts(self, function: Function, progress: Progress) -> list[PyTree]:
        slices = progress.settings["slices"]
        line = np.pad(time_step.extrapolation(slices[:2]), (0, len(slices) - 2))
        own = self.weights(progress.settings)
        weights = np.pad(own, (0, len(slices) - len(own)))
        means = [run.mean() for run in progress.sums]
        values = [function(mean) for mean in means]
        rounding = 64 * float(np.finfo(progress.settings["precision"]).eps)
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
        settings = progress.settings
        share = settings["settled"] / warm_up.ROUND / max(progress.done, 1)
        found = self._excitations(json.dumps(settings))
        return [combined([share], [self.own_means(name, own | {"mu": 0.0})]) for own in found]

    def with_potentials(self, progress: Progress) -> Progress:
        """With each run's μ among its means."""
        sums = [
            Sums(run.weight, run.values | {"mu": mu * run.weight})
            for run, mu in zip(progress.sums, progress.settings["mu"], strict=True)
        ]
        return progress._replace(sums=sums)

    def own_means(self, name: str, values: PyTree) -> PyTree:
        return {
            kind: own if kind == "mu" else {key: own[key] for key in (name, FILLING)}
            for kind, own in values.items()
        }

    def fitted(self, name: str, estimator: Estimator, means: PyTree) -> Estimator:
        return estimator.near(means["plain"][name])

    def entries(
        self, name: str, estimator: Estimator, means: PyTree, particles: Numbers | None = None
    ) -> dict[str, PyTree]:
        if self.model.particles is None:
            return estimator.entries(means["plain"][name])
        target = self.model.particles if particles is None else particles
        change = filling.change_of_mu(means, target, self.model.beta)
        mu = means["mu"] + change
        if name == FILLING:
            return estimator.entries(means["plain"][name]) | {"mu": mu}
        found = estimator.entries(filling.at_fixed_density(means, name, change))
        if not isinstance(estimator, Energy):
            return found
        # The chains measure H − μN, and the user's H has no such term.
        return {name: found[name] + mu * filling.at_fixed_density(means, FILLING, change).particles}

    def estimates(self, progress: Progress) -> dict[str, Estimate]:
        found = super().estimates(self.with_potentials(progress))
        if progress.settings["gap"]:
            # The edges of the gap were found to about the temperature.
            found["mu"] = dataclasses.replace(
                found["mu"], bias=found["mu"].bias + 1 / self.model.beta
            )
        # The sign belongs to the sampling, and has no limit to extrapolate to.
        signs = filling.signs(progress.sums[0])
        error = signs.std(ddof=1) / len(signs) ** 0.5 if len(signs) > 1 else math.inf
        sign = 1 / progress.sums[0].mean()["plain"][FILLING].size
        found[FILLING] = dataclasses.replace(found[FILLING], mean=sign, error=error, bias=None)
        return found

    def check(self, progress: Progress, found: dict[str, Estimate]) -> Json:
        settings = progress.settings
        sign = found[FILLING]
        if sign.mean < 10 * sign.error:
            warn(f"the mean sign is only {sign}, so the error bars are rough; raise samples")
        if progress.done < 8 * settings["groups"]:
            sweeps = f"{progress.done} sweeps, too few to trust them"
            warn(f"the error bars rest on only {sweeps}; use at least {8 * settings['groups']}")
        return {
            "chains": settings["groups"] * self.estimators.copies,
            "field": settings["field"],
            "line_moves": settings["lines"],
            "time_steps": [self.model.beta / count for count in settings["slices"]],
            "warm_up": settings["warm_up"],
            "blocks": settings["blocks"],
            "drift": settings["drift"],
        }
