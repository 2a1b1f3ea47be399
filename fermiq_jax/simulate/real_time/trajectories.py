"""Exact trajectories of Gaussian states, for an interaction of densities that dephases fast enough.

Every point is a state in the paper's domain, and all have equal weight. The only bias is that of
Strang's split, which an eighth as many trajectories with longer steps measure.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, PyTree

from fermiq_jax.common.arrays import Numbers, is_traced, namespace
from fermiq_jax.common.refusals import without_a_gradient
from fermiq_jax.engine.propagation import Function
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.simulate.imaging import Exposure, Window
from fermiq_jax.simulate.jackknife import combined
from fermiq_jax.simulate.real_time.forms import Covariance, Form, Normal
from fermiq_jax.simulate.real_time.kicks import Blocks, Kick, Monitored, Potential
from fermiq_jax.simulate.real_time.method import Progress, RealTime
from fermiq_jax.simulate.real_time.paths import Run, expose
from fermiq_jax.simulate.real_time.rare_jumps import jumps
from fermiq_jax.simulate.real_time.schedule import Grid
from fermiq_jax.simulate.real_time.so_far import held
from fermiq_jax.simulate.real_time.tables import Variant
from fermiq_jax.simulate.workers import Workers

# With a drive the longer steps are less sure to scale, and there may be no error bar to help.
_MARGIN_OF_A_DRIVE = 2


class Trajectories(RealTime):
    """They draw from a P-function of the state."""

    name = "trajectories"
    usual_step = 0.04

    def step_for(self, samples: float) -> float:
        # The bias falls as the square of the step, and the error as the root of the samples.
        return self.usual_step * (2000 / samples) ** 0.25

    def form(self, species: int | None, tiling: Tiling) -> Form:
        return Covariance(tiling) if species is None else Normal(tiling, species)

    def variants(self, grid: Grid) -> list[Variant]:
        return [Variant(grid), Variant(grid.coarser()[0], 1 / 8)]

    def kicks(self, v: Blocks | None, lengths: np.ndarray) -> Kick:
        dephasing = self.evolution.dephasing
        if v is None:
            return Potential.of(None, dephasing, lengths)
        if is_traced((v, dephasing)):
            v, dephasing = _steering((v, dephasing))
        return Monitored.of(v, dephasing, lengths)

    def guarded(self, run: Run) -> Run:
        if not isinstance(run.kicks, Monitored) or not is_traced(run):
            return run
        return jax.tree.map(lambda a: _steering(a) if is_traced(a) else a, run)

    def unseen(self, name: str, progress: Progress) -> list[PyTree]:
        run = self.runs(progress.settings)[0]
        if not isinstance(run.kicks, Monitored):
            return []
        weight, values = progress.sums[0]
        rounding = self.rounding(1.0, progress.settings)

        def one_in_all(jump: Numbers, sums: Numbers) -> Numbers:
            # A value that no trajectory moves, as at the start, is exact.
            means = (sums.T / (weight + (weight == 0))).T
            gaps = namespace(means).abs((means - means[0]).T * (weight > 0)).T.max(axis=0)
            return (gaps > rounding * (1 + abs(means[0]))) * jump / progress.done

        found = jumps(jax.lax.stop_gradient(run))
        found = jax.device_get(found) if namespace(values) is np else found
        return [{name: jax.tree.map(one_in_all, own[name], values[name])} for own in found]

    def exposures(
        self, progress: Progress, window: Window, samples: int, workers: Workers
    ) -> Iterator[list[Exposure]]:
        given = [(run, window) for run in self.runs(progress.settings)]
        for done in range(0, samples, self.round_size(progress)):
            shares = self._shares(progress.settings, done, samples)
            found = self.followed(expose, given, shares, progress, workers)
            yield [
                Exposure.of(*own) for own in zip(found, (s.counted for s in shares), strict=True)
            ]

    def contrasts(self, progress: Progress) -> Float[np.ndarray, "causes runs"]:
        share = _shares_of_the_gap(self.grid(progress.settings))[1][-1]
        share *= 1 if self.evolution.timeline.is_constant else _MARGIN_OF_A_DRIVE
        return np.array([[-share, share]])

    def shifts(self, function: Function, progress: Progress) -> list[PyTree]:
        """A time that the coarse run lacks takes the shift of the next one that it has."""
        grid = self.grid(progress.settings)
        kept, factors = _shares_of_the_gap(grid)
        following = np.searchsorted(kept, np.arange(len(grid.times)))
        fine, coarse = (run.mean() for run in progress.sums)
        moved = jax.tree.map(
            lambda a, b: a + (factors * (b - a[kept]).T).T[following], fine, coarse
        )
        values = function(fine)
        shift = combined([1, -1], [function(moved), values])
        if not self.evolution.timeline.is_constant:
            shift = combined([_MARGIN_OF_A_DRIVE], [held(shift)])
        return [shift, self.rounding(values, progress.settings)]


def _shares_of_the_gap(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The coarse run's times, and the share of its distance that is the fine run's bias."""
    coarser, kept = grid.coarser()
    gap = coarser.split_error - grid.split_error[kept]
    return kept, np.divide(grid.split_error[kept], gap, out=0 * gap, where=abs(gap) > 0)


def _steering(tree: PyTree) -> PyTree:
    message = (
        "interacting trajectories draw their measurements by Born's rule, so their gradient would "
        "be biased; use method wigner, or finite differences"
    )
    return without_a_gradient(tree, message, "method")
