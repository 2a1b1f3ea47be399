"""Determinant Monte Carlo as a simulation: its warm-up, its rounds, and its checks."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree, UInt32

from fermiq_jax.common.arrays import Numbers, real_dtype
from fermiq_jax.common.foreign import Json
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.propagation import Function
from fermiq_jax.errors import InputError, report_progress, warn
from fermiq_jax.kernels.tiling import native_build
from fermiq_jax.simulate.couplings import Couplings
from fermiq_jax.simulate.determinant import filling, time_step, warm_up
from fermiq_jax.simulate.determinant.chain import Found, Group, Round, advance
from fermiq_jax.simulate.determinant.filling import FILLING, SignAndNumber
from fermiq_jax.simulate.determinant.slices import (
    Structure,
    at_potential,
    interactions,
    shifted_hopping,
)
from fermiq_jax.simulate.determinant.sweep import with_dense_hops
from fermiq_jax.simulate.driver import Progress, Simulation, counts_in_round, zeros_for
from fermiq_jax.simulate.estimators.estimator import Estimator
from fermiq_jax.simulate.estimators.selection import Estimators
from fermiq_jax.simulate.jackknife import Sums, combined
from fermiq_jax.simulate.workers import Kernel, Workers, shapes_of

_WARM_UP_ROUND = 8
_FEWEST_SWEEPS_FOR_MU = 64


class Determinant(Simulation):
    """For couplings in `hubbard_form`, with their β. With a `density`, −μN is added to H."""

    name = "determinant"

    def __init__(
        self,
        key: UInt32[np.ndarray, "2"],
        couplings: Couplings,
        estimators: Estimators,
        step: float | None,
        density: float | None,
        chains: int | None,
    ) -> None:
        self.key = key
        self.couplings = couplings
        self.estimators = estimators.plus(SignAndNumber(FILLING))
        self.time_step = step
        self.chains = chains
        self.beta = float(couplings.beta)  # type: ignore[arg-type]
        self.sites = couplings.h.shape[-1]
        self.particles = None if density is None else density * self.sites
        self.u = float(np.abs(interactions(couplings)).max())
        bonds = couplings.h * (1 - np.eye(self.sites))
        self.hopping = float(np.ptp(np.linalg.eigvalsh(bonds))) / 8
        self.adjacency = np.abs(bonds[0]) / (np.abs(bonds).max() or 1)
        self.stagger = np.linalg.eigh(self.adjacency)[1][:, 0]
        self._structure = functools.lru_cache(1)(lambda mu: Structure.of(self.couplings_at(mu)))
        self._slices = functools.lru_cache(3)(lambda mu, step: self._structure(mu).slices(step))

    def couplings_at(self, mu: float) -> Couplings:
        return at_potential(self.couplings, mu)

    def choose_settings(self, samples: int, target_error: float | None, workers: Workers) -> Json:
        sweeps = samples
        if target_error is not None:
            # The target is taken for that of one site's energy, which asks for the finest step.
            sweeps = min(samples, max(2000, round(0.16 / self.sites / target_error**2)))
        if self.time_step is None:
            slices = time_step.default_slices(self.beta, self.hopping, self.u, sweeps, self.sites)
        else:
            slices = time_step.given_slices(self.beta, self.time_step, self.hopping, self.u)
        mu = 0.0
        if self.particles is not None:
            mu = filling.hartree_potential(self.couplings, self.beta, self.particles / self.sites)
        # Each chain needs its own warm-up, which costs an accelerator no more time.
        groups = 32 if sweeps >= 20_000 else 16
        groups = groups if workers.on_cpu else max(groups, min(sweeps // 64, 256))
        groups = max(groups, len(workers.devices) * workers.processes if sweeps >= 20_000 else 0)
        largest = abs(np.linalg.eigvalsh(shifted_hopping(self.couplings_at(mu)))).max()
        return {
            "groups": self.chains or groups,
            "slices": slices,
            "blocks": time_step.first_blocks(self.beta, largest, self.u, max(slices)),
            "mu": mu,
            "bridge": [[0.0, 0.0]] * 2,
            "warm_up": 0,
            "is_warm": False,
            "drift": 0.0,
            "precision": real_dtype().name,
        }

    def init(self, settings: Json) -> Progress:
        groups = settings["groups"]
        shape = self.estimators.copies, max(settings["slices"]), self.sites
        seeds = ([*self.key.tolist(), group] for group in range(groups))
        first = np.stack([np.random.default_rng(seed).integers(2, size=shape) for seed in seeds])
        first = (2 * first - 1).astype(np.int8)
        one = Group(np.array(0, np.int32), first[0], np.array(0, np.int32))
        found = shapes_of(advance, self.round(settings, 0, 0, 0), one)
        runs = len(settings["slices"])
        modes = found.slow.shape[-1]
        chains = {
            "fields": [first] * runs,
            "slow": np.zeros((groups, settings["warm_up"] * (not settings["is_warm"]), modes)),
            "signs": np.zeros(groups),
            "moments": np.zeros((2, 3, groups, modes)),
        }
        return Progress(settings, 0, [zeros_for(groups, found.sums)] * runs, chains)

    def round_size(self, settings: Json) -> int:
        return settings["groups"] * self.estimators.copies * time_step.SWEEPS[0]

    def working_bytes(self, settings: Json) -> float:
        # The stack has two copies, and each point a few values for every pair of sites.
        points = len(self._edges(settings, 0)) - 1
        matrices = 8 * settings["blocks"] + 10 * points + 20
        return 16.0 * self.estimators.copies * matrices * self.sites**2

    def _edges(self, settings: Json, run: int) -> np.ndarray:
        scale = self.beta * max(self.hopping, self.u / 8)
        return time_step.edges_of(settings["slices"][run], settings["blocks"], scale)

    def round(self, settings: Json, run: int, first: int, sweeps: int) -> Round:
        """What the groups share, for so many sweeps of one run."""
        count = settings["slices"][run]
        slices = self._slices(settings["mu"], self.beta / count)
        build = "" if np.iscomplexobj(slices.x) else native_build()
        return Round(
            slices if build else with_dense_hops(slices),
            self.couplings_at(settings["mu"]),
            self.estimators,
            self.key + np.array([0x9E37_79B9, 0x7F4A_7C15], np.uint32) * np.uint32(run),
            self._edges(settings, run),
            np.array(settings["bridge"][: slices.spins]),
            np.array(first, np.int32),
            np.array(sweeps, np.int32),
            None if self.particles is None else np.array(self.particles),
            self.adjacency,
            self.stagger,
            settings["blocks"],
            build,
        )

    def walked(
        self,
        kernel: Kernel,
        shared: PyTree,
        fields: np.ndarray,
        counted: np.ndarray,
        workers: Workers,
    ) -> Found:
        numbers = np.arange(len(fields), dtype=np.int32)
        return workers.map(kernel, shared, Group(numbers, fields, counted))

    def _swept(
        self, progress: Progress, run: int, first: int, counted: np.ndarray, workers: Workers
    ) -> tuple[Progress, Found]:
        """One run's round. It is made again with shorter blocks until its rounding is small."""
        settings = progress.settings
        fields = list(progress.chains["fields"])
        while True:
            shared = self.round(settings, run, first, counted.max())
            found = self.walked(advance, shared, fields[run], counted, workers)
            drift = math.exp(min(found.log_drift.mean(), 0))
            drift = drift if np.isfinite(found.log_drift).all() else math.inf
            shortest = settings["blocks"] >= settings["slices"][run]
            if drift <= time_step.LARGEST_DRIFT[settings["precision"]] or shortest:
                break
            blocks = min(math.ceil(1.5 * settings["blocks"]), max(settings["slices"]))
            settings = settings | {"blocks": blocks}
        if drift == math.inf:
            problem = "the Green's function overflows even within one slice"
            raise InputError(f"{problem}; use float64, or a smaller time_step", "time_step")
        fields[run] = found.fields
        settings = settings | {"drift": max(settings["drift"], drift)}
        return progress._replace(
            settings=settings, chains=progress.chains | {"fields": fields}
        ), found

    def step(self, progress: Progress, samples: int, workers: Workers) -> Progress:
        if not progress.settings["is_warm"]:
            return self._warmed(progress, samples, workers)
        settings = progress.settings
        groups, copies = settings["groups"], self.estimators.copies
        done = progress.done // copies
        counted = counts_in_round(done, -(-samples // copies), groups, time_step.SWEEPS[0])
        swept = done // groups
        sums = []
        for run, old in enumerate(progress.sums):
            own = -(-counted * time_step.SWEEPS[run] // time_step.SWEEPS[0])
            progress, found = self._swept(progress, run, settings["warm_up"] + swept, own, workers)
            sums.append(old.plus(found.sums))
            if not run:
                moments = progress.chains["moments"].copy()
                late = int(swept >= settings["warm_up"])
                moments[late] += warm_up.moments_of(np.asarray(found.slow)[:, : own.max()])
        done = min(progress.done + self.round_size(settings), samples)
        if done >= self.round_size(settings):
            filling.require_a_sign(_signs(sums[0]), done, samples, done == samples)
        return Progress(progress.settings, done, sums, progress.chains | {"moments": moments})

    def _warmed(self, progress: Progress, samples: int, workers: Workers) -> Progress:
        """One round of the warm-up, which also tunes the bridge link and the chemical potential."""
        counted = np.full(progress.settings["groups"], _WARM_UP_ROUND, np.int32)
        swept = progress.settings["warm_up"]
        report_progress(f"warming up the chains: {swept} sweeps")
        progress, found = self._swept(progress, 0, swept, counted, workers)
        swept += _WARM_UP_ROUND
        settings = progress.settings | {"warm_up": swept}
        slow = np.concatenate([progress.chains["slow"], found.slow[:, :_WARM_UP_ROUND]], axis=1)
        chains = progress.chains | {"slow": slow}
        # The first sweeps still remember a random field.
        if (rounds := swept // _WARM_UP_ROUND - 1) > 0:
            chains["signs"] = chains["signs"] + _signs(found.sums)
            seen = rounds * counted.sum() * self.estimators.copies
            filling.require_a_sign(chains["signs"] / rounds, seen, samples, is_final=False)
        settings["bridge"] = _bridge(found.traces[:, _WARM_UP_ROUND // 2 : _WARM_UP_ROUND])
        fewest = warm_up.FEWEST_SWEEPS
        if self.particles is not None and self._structure(settings["mu"]).relation != "mirrored":
            fewest = _FEWEST_SWEEPS_FOR_MU
            change = self._step_of_mu(found.sums)
            settings["mu"] += change / max(rounds / 2 - 1, 1)
            fewest += swept * (abs(change) * self.beta > 0.5)
        progress = progress._replace(settings=settings, chains=chains)
        is_due = swept >= fewest and not swept % max(1 << swept.bit_length() - 3, 1)
        if swept < warm_up.MOST_SWEEPS and not (is_due and warm_up.is_warm(slow)):
            return progress
        return self._with_other_steps(progress, workers)

    def _step_of_mu(self, sums: Sums) -> float:
        """Newton's, kept within the temperature since the slope is noisy and may be near 0."""
        means = sums.mean()
        missing = self.particles - means["plain"][FILLING].particles
        longest = max(1 / self.beta, self.u / 8)
        if abs(missing) < 1e-9:
            return 0.0
        change = float(filling.change_of_mu(means, self.particles))  # type: ignore[arg-type]
        return math.copysign(
            min(abs(change), longest) if change * missing > 0 else longest, missing
        )

    def _with_other_steps(self, progress: Progress, workers: Workers) -> Progress:
        """Their fields start from the warm ones, by a majority over the slices that they span."""
        slices = progress.settings["slices"]
        fields = list(progress.chains["fields"])
        for run, count in list(enumerate(slices))[1:]:
            edges = np.linspace(0, slices[0], count + 1)[:-1].astype(int)
            warm = fields[0][:, :, : slices[0]].astype(int)
            votes = 2 * np.add.reduceat(warm, edges, axis=2) + warm[:, :, edges]
            fields[run] = fields[0].copy()
            fields[run][:, :, :count] = np.sign(votes)
        chains = progress.chains | {"fields": fields, "slow": progress.chains["slow"][:, :0]}
        progress = progress._replace(chains=chains)
        counted = np.full(progress.settings["groups"], _WARM_UP_ROUND, np.int32)
        for run in range(1, len(slices)):
            for first in range(0, progress.settings["warm_up"] // 4, _WARM_UP_ROUND):
                progress, _ = self._swept(progress, run, first, counted, workers)
        return progress._replace(settings=progress.settings | {"is_warm": True})

    def weights(self, settings: Json) -> Sequence[float]:
        return [1.0] if self.time_step else time_step.extrapolation(settings["slices"]).tolist()

    def shifts(self, function: Function, progress: Progress) -> list[PyTree]:
        slices = progress.settings["slices"]
        line = np.pad(time_step.extrapolation(slices[:2]), (0, len(slices) - 2))
        own = self.weights(progress.settings)
        weights = np.pad(own, (0, len(slices) - len(own)))
        values = [function(run.mean()) for run in progress.sums]
        rounding = 64 * float(np.finfo(progress.settings["precision"]).eps)
        return [combined(weights - line, values), combined([rounding], values[:1])]

    def own_means(self, name: str, values: PyTree) -> PyTree:
        return {kind: {key: own[key] for key in (name, FILLING)} for kind, own in values.items()}

    def fitted(self, name: str, estimator: Estimator, means: PyTree) -> Estimator:
        return estimator.near(means["plain"][name])

    def entries(
        self, name: str, estimator: Estimator, means: PyTree, particles: Numbers | None = None
    ) -> dict[str, PyTree]:
        if self.particles is None:
            return estimator.entries(means["plain"][name])
        target = self.particles if particles is None else particles
        if name == FILLING:
            change = filling.change_of_mu(means, target)
            return estimator.entries(means["plain"][name]) | {"mu": change}
        return estimator.entries(filling.at_fixed_density(means, name, target))

    def estimates(self, progress: Progress) -> dict[str, Estimate]:
        found = super().estimates(progress)
        if self.particles is not None:
            found["mu"] = found["mu"].derived(lambda change: change + progress.settings["mu"])
        # The sign belongs to the sampling, and has no limit to extrapolate to.
        signs = _signs(progress.sums[0])
        error = signs.std(ddof=1) / len(signs) ** 0.5 if len(signs) > 1 else math.inf
        sign = 1 / progress.sums[0].mean()["plain"][FILLING].size
        found[FILLING] = dataclasses.replace(found[FILLING], mean=sign, error=error, bias=None)
        return found

    def check(self, progress: Progress, found: dict[str, Estimate]) -> Json:
        settings = progress.settings
        for message in warm_up.doubts(progress.chains["moments"], settings["warm_up"]):
            warn(message)
        sign = found[FILLING]
        if sign.mean < 10 * sign.error:
            warn(f"the mean sign is only {sign}, so the error bars are rough; raise samples")
        if progress.done < 8 * settings["groups"]:
            sweeps = f"{progress.done} sweeps, too few to trust them"
            warn(f"the error bars rest on only {sweeps}; use at least {8 * settings['groups']}")
        if settings["drift"] > time_step.LARGEST_DRIFT[settings["precision"]]:
            warn(
                f"rounding moves the Green's function by {settings['drift']:.1g} within one slice, "
                "which may bias the results; use float64, or a smaller time_step"
            )
        if "mu" in found and abs(found["mu"].mean - settings["mu"]) * self.beta > 0.2:
            warn(
                "the density hardly depends on mu here, so the search for it has not converged and "
                "the results may be biased; give mu instead"
            )
        return {
            "chains": settings["groups"] * self.estimators.copies,
            "time_steps": [self.beta / count for count in settings["slices"]],
            "warm_up": settings["warm_up"],
            "blocks": settings["blocks"],
            "drift": settings["drift"],
        }


def _signs(sums: Sums) -> np.ndarray:
    """The mean sign of each group that has any sweep."""
    sizes = sums.values["plain"][FILLING].size
    return sums.weight[sizes > 0] / sizes[sizes > 0]


def _bridge(traces: Numbers) -> list[list[float]]:
    """F is to stay near 1 for ordinary fields, so its width is far past the quartiles of Tr G."""
    low, centres, high = np.quantile(traces, [0.25, 0.5, 0.75], axis=(0, 1))
    bridge = np.stack([centres, 1 / (1 + 2 * (high - low))], axis=1)
    return np.broadcast_to(bridge, (2, 2)).tolist()
