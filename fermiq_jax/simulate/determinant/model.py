"""A Hubbard model on the host: what its chains need for a round, and the rounds themselves.

A run's `settings` say how it is sampled. They have a `mu` and a number of `slices` for each of the
time steps, the `field` and the moves of `lines`, the `bridge` link and the number of `blocks`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree, UInt32

from fermiq_jax.common.foreign import Json
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tiling import native_build
from fermiq_jax.simulate.couplings import Couplings
from fermiq_jax.simulate.determinant import time_step
from fermiq_jax.simulate.determinant.chain import Found, Group, Round, advance
from fermiq_jax.simulate.determinant.decoupling import DECOUPLINGS
from fermiq_jax.simulate.determinant.slices import (
    Slices,
    Structure,
    at_potential,
    interactions,
    shifted_hopping,
)
from fermiq_jax.simulate.determinant.sweep import with_dense_hops
from fermiq_jax.simulate.driver import Progress, zeros_for
from fermiq_jax.simulate.estimators.selection import Estimators
from fermiq_jax.simulate.jackknife import Sums
from fermiq_jax.simulate.workers import Kernel, Workers, shapes_of


class Sweeps(NamedTuple):
    """Those of one round of one run. The `first` numbers their random numbers."""

    run: int
    first: int
    counted: Int[np.ndarray, "groups"]
    # A further chemical potential for each group and spin.
    tilts: Float[np.ndarray, "groups 2"] | None = None


class Model:
    """For couplings in `hubbard_form`, with their β. With a `density`, −μN is added to H."""

    def __init__(
        self,
        key: UInt32[np.ndarray, "2"],
        couplings: Couplings,
        estimators: Estimators,
        density: float | None,
    ) -> None:
        self.key = key
        self.couplings = couplings
        self.estimators = estimators
        self.beta = float(couplings.beta)  # type: ignore[arg-type]
        self.sites = couplings.h.shape[-1]
        self.particles = None if density is None else density * self.sites
        self.interacting = np.asarray(interactions(couplings)) != 0
        self.u = float(np.abs(interactions(couplings)).max())
        bonds = couplings.h * (1 - np.eye(self.sites))
        self.hopping = float(np.ptp(np.linalg.eigvalsh(bonds))) / 8
        self.squares = float(np.square(np.abs(bonds)).sum(axis=-1).mean())
        self.adjacency = np.abs(bonds[0]) / (np.abs(bonds).max() or 1)
        self.stagger = np.linalg.eigh(self.adjacency)[1][:, 0]
        self.structure = functools.lru_cache(3)(lambda mu: Structure.of(self.couplings_at(mu)))
        self._slices = functools.lru_cache(3)(self._new_slices)

    def couplings_at(self, mu: float) -> Couplings:
        return at_potential(self.couplings, mu)

    def largest_level(self, mu: float) -> float:
        """Of h̃."""
        return float(abs(np.linalg.eigvalsh(shifted_hopping(self.couplings_at(mu)))).max())

    def edges(self, settings: Json, run: int) -> Int[np.ndarray, "points+1"]:
        scale = self.beta * max(self.hopping, self.u / 8)
        return time_step.edges_of(settings["slices"][run], settings["blocks"], scale)

    def _new_slices(self, mu: float, count: int, field: str) -> Slices:
        return self.structure(mu).slices(self.beta / count, DECOUPLINGS[field])

    def round(self, settings: Json, run: int, first: int, sweeps: int) -> Round:
        """What the groups share, for so many sweeps of one run."""
        mu = settings["mu"][run]
        slices = self._slices(mu, settings["slices"][run], settings["field"])
        build = native_build()
        return Round(
            slices if build else with_dense_hops(slices),
            self.couplings_at(mu),
            self.estimators,
            self.key + np.array([0x9E37_79B9, 0x7F4A_7C15], np.uint32) * np.uint32(run),
            self.edges(settings, run),
            np.array(settings["bridge"][: slices.spins]),
            np.array(first, np.int32),
            np.array(sweeps, np.int32),
            None if self.particles is None else np.array(self.particles),
            self.adjacency,
            self.stagger,
            settings["blocks"],
            build,
            settings["lines"],
        )

    def sums_of_a_group(self, settings: Json) -> Sums:
        """Their shapes alone."""
        fields = np.zeros((self.estimators.copies, max(settings["slices"]), self.sites), np.int8)
        one = Group(np.array(0, np.int32), fields, np.array(0, np.int32), np.zeros(2))
        return shapes_of(advance, self.round(settings, 0, 0, 0), one).sums

    def no_sums(self, settings: Json) -> list[Sums]:
        """Empty ones, for each run."""
        empty = zeros_for(settings["groups"], self.sums_of_a_group(settings))
        return [empty] * len(settings["slices"])

    def walked(
        self,
        kernel: Kernel,
        shared: PyTree,
        fields: np.ndarray,
        counted: np.ndarray,
        workers: Workers,
        tilts: np.ndarray | None = None,
    ) -> Found:
        numbers = np.arange(len(fields), dtype=np.int32)
        tilts = np.zeros((len(fields), 2)) if tilts is None else tilts
        return workers.map(kernel, shared, Group(numbers, fields, counted, tilts))

    def swept(self, progress: Progress, sweeps: Sweeps, workers: Workers) -> tuple[Progress, Found]:
        """One run's round. It is made again with shorter blocks until its rounding is small."""
        run, first, counted, tilts = sweeps
        settings = progress.settings
        fields = list(progress.chains["fields"])
        tilts = None if tilts is None else tilts * self.beta / settings["slices"][run]
        while True:
            shared = self.round(settings, run, first, counted.max())
            found = self.walked(advance, shared, fields[run], counted, workers, tilts)
            drift = math.exp(min(found.log_drift.mean(), 0))
            drift = drift if np.isfinite(found.log_drift).all() else math.inf
            is_small = drift <= time_step.LARGEST_DRIFT[settings["precision"]]
            if is_small or settings["blocks"] >= settings["slices"][run]:
                break
            blocks = min(math.ceil(1.5 * settings["blocks"]), max(settings["slices"]))
            settings = settings | {"blocks": blocks}
        if not is_small:
            problem = f"rounding moves the Green's function by {drift:.1g} even within one slice"
            raise InputError(f"{problem}; use float64, or a smaller time_step", "time_step")
        fields[run] = found.fields
        settings = settings | {"drift": max(settings["drift"], drift)}
        chains = progress.chains | {"fields": fields}
        return progress._replace(settings=settings, chains=chains), found
