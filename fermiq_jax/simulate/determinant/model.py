"""A Hubbard model on the host: what its chains need for a round, and the rounds themselves.

A round is some sweeps of every chain at one time step. From the settings and the tuning, this file
makes its slices, cuts them into blocks, and hands the chains to the cores or the cards. If rounding
has moved the Green's function too far, the round is made again with shorter blocks.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, UInt32

from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tiling import CUDA, Tiling, current_platform, fast_kernels, native_build
from fermiq_jax.measurements.couplings import Couplings
from fermiq_jax.simulate.determinant import time_step
from fermiq_jax.simulate.determinant.chain import (
    ROUND_SWEEPS,
    Found,
    Group,
    Round,
    Signs,
    advance,
    sums_of_one,
)
from fermiq_jax.simulate.determinant.decoupling import DECOUPLINGS
from fermiq_jax.simulate.determinant.displaced import Times
from fermiq_jax.simulate.determinant.native import NativeSweeper
from fermiq_jax.simulate.determinant.products import PRODUCTS, Factored, Orbitals
from fermiq_jax.simulate.determinant.record import Progress, Settings, Tuning
from fermiq_jax.simulate.determinant.slices import (
    Slices,
    Structure,
    at_potential,
    interactions,
)
from fermiq_jax.simulate.determinant.sweep import Cuts, Sweeper
from fermiq_jax.simulate.determinant.taus import REACH, fewest_slices, shares_of_slices
from fermiq_jax.simulate.jackknife import Sums, zeros_for
from fermiq_jax.simulate.measuring import Measurements
from fermiq_jax.simulate.workers import Kernel, OnDevices, Work, Workers, counts_in_round

# An accelerator's program has room for at least so many slices and blocks, on a small lattice and
# on a large one. It takes far longer to compile than to pass them by.
_LEAST_ROOM = {True: (256, 8), False: (64, 2)}
_MOST_SITES_OF_A_SMALL_ONE = 100
_shapes_of_sums = jax.jit(sums_of_one).eval_shape

# From a round to another kernel for it, and what that one's groups share.
Instead = Callable[[Round], tuple[Kernel, PyTree]]


class Sweeps(NamedTuple):
    """Those of one round of one run. The `first` numbers their random numbers."""

    run: int
    first: int
    counted: Int[np.ndarray, "chains"]
    # A further chemical potential for each chain and spin.
    tilts: Float[np.ndarray, "chains 2"] | None = None

    @classmethod
    def of_each_run(cls, settings: Settings, first: int, done: int, samples: int) -> list["Sweeps"]:
        """For the round that follows so many `done`. The finest run stops at `samples`."""
        counted = counts_in_round(done, samples, settings.chains, ROUND_SWEEPS)
        return [
            cls(run, first, -(-counted * sweeps // ROUND_SWEEPS))
            for run, sweeps in enumerate(settings.sweeps)
        ]


class Model:
    """For couplings in `hubbard_form`, with their β. With a `density`, −μN is added to H.

    With `electrons` of each spin it is projected, and β is infinite.
    """

    def __init__(
        self,
        key: UInt32[np.ndarray, "2"],
        couplings: Couplings,
        measurements: Measurements,
        density: float | None,
        taus: Float[np.ndarray, "taus"] | None = None,
        electrons: tuple[int, int] | None = None,
    ) -> None:
        self.taus = taus
        self.electrons = electrons
        #: The slices that a CPU's program has room for in any case.
        self.least_room = 0
        #: Few snapshots count with the imaginary field, which is then the last resort.
        self.takes_snapshots = False
        self.key = key
        self.couplings = couplings
        self.measurements = measurements
        self.beta = float(couplings.beta)  # type: ignore[arg-type]
        self.sites = couplings.h.shape[-1]
        self.particles = None if density is None else density * self.sites
        self.interacting = np.asarray(interactions(couplings)) != 0
        self.u = float(np.abs(interactions(couplings)).max())
        bonds = couplings.h * (1 - np.eye(self.sites))
        self.hopping = float(np.ptp(np.linalg.eigvalsh(bonds))) / 8
        self.squares = float(np.square(np.abs(bonds)).sum(axis=-1).mean())
        self.largest_bond = float(np.abs(bonds).max())
        self.adjacency = np.abs(bonds[0]) / (self.largest_bond or 1)
        self.stagger = np.linalg.eigh(self.adjacency)[1][:, 0]
        self.structure = functools.lru_cache(3)(
            lambda mu: Structure.of(self.couplings_at(mu), electrons)
        )
        self._slices = functools.lru_cache(4)(self._new_slices)
        self._shares = functools.lru_cache(4)(self._new_shares)

    def couplings_at(self, mu: float) -> Couplings:
        return at_potential(self.couplings, mu)

    def largest_level(self, mu: float) -> float:
        """Of h̃."""
        return self.structure(mu).largest_level

    def step(self, settings: Settings, run: int) -> float:
        """Δτ."""
        return settings.steps[run] if settings.steps else self.beta / settings.slices[run]

    def length(self, settings: Settings) -> float:
        """β, or the whole time of a projection."""
        return self.step(settings, 0) * settings.slices[0]

    def fewest_slices(self, length: float, mu: float) -> int:
        """Of the middle run, which must be fine enough to give the times between its slices."""
        if self.taus is None:
            return 2
        rate = self.largest_level(mu) + self.u / 2 + abs(self.structure(mu).levels).max()
        return fewest_slices(length, rate, self.u / (4 * self.hopping or 1e-300))

    def first_blocks(self, settings: Settings, mu: float) -> int:
        level, most = self.largest_level(mu), max(settings.slices)
        blocks = time_step.first_blocks(self.length(settings), level, self.u, most)
        return max(blocks, 3) if self.electrons else blocks

    def points_in_a_block(self, settings: Settings, tuning: Tuning) -> int:
        """They are about 0.5 / t apart, where they begin to differ. Each block ends with one."""
        scale = self.length(settings) * max(self.hopping, self.u / 8)
        return tuning.points or max(round(2 * scale / tuning.blocks), 1)

    def cuts(self, settings: Settings, tuning: Tuning, run: int) -> Cuts:
        blocks, each = tuning.blocks, self.points_in_a_block(settings, tuning)
        outer = margin = 0
        if self.electrons:
            margin, share = settings.margins[run], settings.margins[0] / settings.slices[0]
            outer = min(max(round(blocks * share), 1), (blocks - 1) // 2)
        edges = time_step.edges_of(settings.slices[run], blocks * each, margin, outer * each)
        return Cuts(edges, *(np.array(count, np.int32) for count in (blocks, each, outer)))

    def room(self, slices: int, blocks: int) -> tuple[int, int]:
        """The slices and the blocks that the compiled round can take."""
        if current_platform() == "cpu":
            return max(slices, self.least_room), blocks
        least = _LEAST_ROOM[self.sites <= _MOST_SITES_OF_A_SMALL_ONE]
        return _rounded_up(slices, least[0]), _rounded_up(blocks, least[1])

    def _new_slices(self, mu: float, step: float, count: int, field: str) -> Slices:
        return self.structure(mu).slices(step, count, DECOUPLINGS[field])

    def slices(self, settings: Settings, tuning: Tuning, run: int) -> Slices:
        return self._slices(
            tuning.mu[run], self.step(settings, run), settings.slices[run], tuning.field
        )

    def _new_shares(self, mu: float, step: float, count: int, length: float) -> np.ndarray:
        floor = 2 * abs(self.structure(mu).levels).max()
        rate = self.largest_level(mu) + self.u / 2 + floor
        wanted = np.zeros(0) if self.taus is None else self.taus
        return shares_of_slices(wanted, step, count, length, rate, floor)

    def _times(self, settings: Settings, tuning: Tuning, run: int) -> Times | None:
        if not (named := self.measurements.between_times):
            return None
        mu, step, count = tuning.mu[run], self.step(settings, run), settings.slices[run]
        if self.electrons and self.taus is not None:
            count = min(math.ceil(self.taus.max() / step) + REACH, count - settings.margins[run])
        shares = self._shares(mu, step, count, self.length(settings))
        shares = np.pad(shares, [(0, self.room(max(settings.slices), 1)[0] - count), (0, 0)])
        particles = None if self.particles is None else np.array(self.particles)
        levels = self.structure(mu).levels
        return Times(named, shares, np.array(step), np.array(count, np.int32), levels, particles)

    def round(
        self, settings: Settings, tuning: Tuning, run: int, first: int = 0, sweeps: int = 0
    ) -> Round:
        """What the groups share, for so many sweeps of one run."""
        mu = tuning.mu[run]
        slices = self.slices(settings, tuning, run)
        cuts = self.cuts(settings, tuning, run)
        room = self.room(max(settings.slices), tuning.blocks)[1]
        tiling = Tiling(current_platform(), 1, kernels=fast_kernels())
        if not tiling.on_cpu:
            idle = _rounded_up(int(cuts.points), 256) - int(cuts.points)
            cuts = cuts._replace(edges=np.pad(cuts.edges, (0, idle), "edge"))
        sweeper = Sweeper(tiling, Orbitals if self.electrons else PRODUCTS[tuning.products], room)
        if tiling.kernels not in ("", CUDA):
            sweeper = NativeSweeper(tiling, Factored, room, outer=int(cuts.margin * cuts.each))
        return Round(
            slices,
            self.couplings_at(mu),
            self.measurements,
            self.key + np.array([0x9E37_79B9, 0x7F4A_7C15], np.uint32) * np.uint32(run),
            cuts,
            np.array(tuning.bridge[: slices.spins]),
            np.array(first, np.int32),
            np.array(sweeps, np.int32),
            None if self.particles is None else np.array(self.particles),
            self.adjacency,
            self.stagger,
            self._times(settings, tuning, run),
            np.array(tuning.is_warm),
            sweeper,
            tuning.lines,
        )

    def sums_of_a_group(self, settings: Settings, tuning: Tuning) -> Sums:
        """Their shapes alone."""
        shared = self.round(settings, tuning, 0)
        greens = np.zeros((shared.slices.spins, self.sites, self.sites), shared.slices.x.dtype)
        return _shapes_of_sums(shared, greens)

    def no_sums(self, settings: Settings, tuning: Tuning) -> list[Sums]:
        """Empty ones, for each run."""
        return [zeros_for(settings.groups, self.sums_of_a_group(settings, tuning))] * len(
            settings.slices
        )

    def working_bytes(self, settings: Settings, tuning: Tuning) -> float:
        """Roughly, the memory in which one group makes a round."""
        slices = self.slices(settings, tuning, 0)
        rows, blocks = self.room(max(settings.slices), tuning.blocks)
        is_factored = tuning.products == "factored" or bool(native_build())
        passes = bool(tuning.lines or self.measurements.between_times)
        stacks = (2 + 2 * passes) * (1 + is_factored) * blocks + 8 * passes
        points = int(self.cuts(settings, tuning, 0).points) if native_build() else 1
        # Each measurement holds a few values for every pair of sites, and at a fixed density twice.
        measuring = points * (4 + len(self.measurements.named)) * (1 + (self.particles is not None))
        real = np.dtype(settings.precision).itemsize
        matrix = real * (1 + np.iscomplexobj(slices.x)) * self.sites**2
        chain = (slices.spins * (stacks + 8) + measuring) * matrix + 4 * real * rows * self.sites
        return float(settings.pool * self.measurements.copies * chain)

    def walked(
        self,
        progress: Progress,
        rounds: Sequence[tuple[Sweeps, Kernel, PyTree]],
        workers: Workers,
        size: float,
    ) -> list[tuple[Signs | OnDevices, Found]]:
        """The new fields of each of some runs, and what it found. A group works in `size` bytes."""
        settings = progress.settings

        def by_group(a: np.ndarray) -> np.ndarray:
            return a if isinstance(a, OnDevices) else a.reshape(-1, settings.pool, *a.shape[1:])

        def work(sweeps: Sweeps, kernel: Kernel, shared: PyTree) -> Work:
            fields = progress.chains.fields[sweeps.run]
            if not isinstance(fields, OnDevices):
                idle = self.room(max(settings.slices), 1)[0] - fields.shape[2]
                fields = np.pad(fields, [(0, 0), (0, 0), (0, idle), (0, 0)])
            tilts = np.zeros((settings.chains, 2)) if sweeps.tilts is None else sweeps.tilts
            numbers = np.arange(settings.chains, dtype=np.int32)
            own = Group(numbers, sweeps.counted, tilts * self.step(settings, sweeps.run))
            return Work(kernel, shared, *jax.tree.map(by_group, (fields, own)))

        runs = [work(*own) for own in rounds]
        return [
            (
                fields if isinstance(fields, OnDevices) else np.concatenate(fields),
                found._replace(slow=np.concatenate(found.slow)),
            )
            for fields, found in workers.map(runs, workers.at_once(settings.groups, size), size)
        ]

    def swept(
        self, progress: Progress, workers: Workers, *runs: Sweeps, instead: Instead | None = None
    ) -> tuple[Progress, list[Found]]:
        """A round of each run. It is made again, more carefully, until its rounding is small."""
        settings = progress.settings
        done: dict[int, Found] = {}
        while left := [own for own in runs if own.run not in done]:
            tuning = progress.tuning
            rounds = []
            for own in left:
                shared = self.round(settings, tuning, own.run, own.first, own.counted.max())
                kernel, given = instead(shared) if instead else (advance, shared)
                rounds.append((own, kernel, given))
            walks = self.walked(progress, rounds, workers, self.working_bytes(settings, tuning))
            too_rough = []
            for own, (fields, found) in zip(left, walks, strict=True):
                drift = math.exp(min(found.log_drift.mean(), 0))
                drift = drift if np.isfinite(found.log_drift).all() else math.inf
                if drift > time_step.LARGEST_DRIFT[settings.precision]:
                    too_rough.append((own.run, drift))
                    continue
                done[own.run] = found
                tuning = dataclasses.replace(tuning, drift=max(tuning.drift, drift))
                progress = progress.with_fields(own.run, fields)._replace(tuning=tuning)
            if too_rough:
                progress = progress._replace(tuning=self._more_careful(progress, *too_rough[0]))
        return progress, [done[own.run] for own in runs]

    def _more_careful(self, progress: Progress, run: int, drift: float) -> Tuning:
        """Shorter blocks, unless composed products have not been helped by those."""
        settings, tuning = progress.settings, progress.tuning
        first = self.first_blocks(settings, tuning.mu[run])
        is_shortest = tuning.blocks >= settings.slices[run]
        if (
            tuning.products == "composed"
            and not (native_build() or self.electrons)
            and (is_shortest or tuning.blocks > 3 * first)
        ):
            return dataclasses.replace(tuning, products="factored", blocks=first)
        if is_shortest:
            problem = f"rounding moves the Green's function by {drift:.1g} even within one slice"
            raise InputError(f"{problem}; use float64, or a smaller time_step", "time_step")
        blocks = min(math.ceil(1.5 * tuning.blocks), max(settings.slices))
        return dataclasses.replace(tuning, blocks=blocks)


def fields_on_host(progress: Progress, run: int) -> np.ndarray:
    """Those of one run, by chain and with no room to spare."""
    fields = np.asarray(progress.chains.fields[run])
    return fields.reshape(-1, *fields.shape[-3:])[:, :, : max(progress.settings.slices)]


def _rounded_up(count: int, least: int) -> int:
    return max(least, 1 << (count - 1).bit_length())
