"""The optional parts of an observable: how its draws are summed, and how its errors are found.

The defaults give Σ weight · value / draws, with the sample standard deviation over √draws.
The manual's page on error bars has the reason for each departure from that.
"""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import Numbers, Scalar, namespace
from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.engine.samplers import Sample, Sampler
from fermiq_jax.kernels.tile import Tile

# Results by name, each a mean and its error.
Entries = dict[str, tuple[PyTree, PyTree]]
# From a tile and its sampler to the tile's mean, sum of squared deviations and tally.
FusedKernel = Callable[[Tile, Sampler], tuple[PyTree, PyTree, Array]]


class Summation(eqx.Module):
    """How draws are summed. A subclass of `fq.Observable` may change that, to gain speed."""

    #: Whether it reads `sample.record` alone, so that no point need be made.
    reads_records: ClassVar[bool] = False
    #: Whether `measure` has the mean 0 in the maximally mixed state, so w − 1 may stand for w.
    is_moment: ClassVar[bool] = False

    @property
    def reads(self) -> Literal["points", "mean", "weights"]:
        # What it needs of the draws: their `mean` if `measure` is linear in X, or only `weights`.
        return "points"

    @abc.abstractmethod
    def measure(self, sample: Sample, tile: Tile) -> PyTree[Float[Array, "... lanes"]]:
        """Real arrays with one value for each draw on their last axis, before weighting."""

    @property
    def floats(self) -> int:
        """The size of one draw's largest array, if that is more than a point's."""
        return 0

    @property
    def work(self) -> int:
        """A rough count of the operations for one draw. It sets the length of a batch."""
        return 8 * self.floats

    @property
    def group(self) -> int:
        """How many consecutive draws are summed before their scatter is taken."""
        return 1

    def group_means(self, sample: Sample, tile: Tile) -> PyTree[Float[Array, "... groups"]]:
        """The mean of weight · value over each group."""
        weight = sample.weights(tile)
        live = sample.live(tile)

        def weighted(value: Array) -> Array:
            factor, kept = (jnp.broadcast_to(a, value.shape) for a in (weight, live))
            return factor * jnp.where(kept, value, 0)

        return jax.tree.map(weighted, self.measure(sample, tile))

    def gathered(self, means: PyTree) -> PyTree:
        """A costly linear map of `group_means`, left until a setting's shots are summed."""
        return means

    def fused(self, sampler: Sampler) -> FusedKernel | None:
        """A native kernel that draws and sums in one pass, if there is one for this sampler."""
        return None


class ErrorBars(eqx.Module):
    """How sums become errors and warnings. A subclass of `fq.Observable` may know better."""

    @abc.abstractmethod
    def finish(self, mean: PyTree, error: PyTree) -> Entries:
        """(mean, error) by name."""

    def error(self, moments: Moments) -> PyTree:
        """The error of each mean. It may count what the draws could have shown and did not."""
        return moments.error

    def entries(self, moments: Moments, single: bool) -> Entries:
        """`finish`, with the rounding of float32 in its errors if the draws were `single`."""
        error = self.error(moments)
        if not single:
            return self.finish(moments.mean, error)
        error = jax.tree.map(functools.partial(rounded, units=2), moments.mean, error)
        return {
            name: (mean, jax.tree.map(rounded, mean, error))
            for name, (mean, error) in self.finish(moments.mean, error).items()
        }

    def effective_draws(self, moments: Moments, totals: Totals) -> Scalar:
        """How many draws of equal weight these are worth. Too few bring a warning."""
        return totals.effective_draws

    def doubts(self, moments: Moments) -> list[str]:
        """Warnings that the error bar may not hold."""
        return []

    def judge(self, entries: Entries, count: int, unit: str) -> None:
        """Warn of an answer that holds, but is too rough to be of use."""


def rounded(mean: Numbers, error: Numbers, units: float = 0.5) -> Numbers:
    """A nonzero real error, with that many units of float32's last place added."""
    if np.iscomplexobj(mean) or (units < 1 and mean.dtype != np.float32):
        return error
    xp = namespace(mean, error)
    ulps = units * float(np.finfo(np.float32).eps) * xp.abs(mean)
    return xp.where(error > 0, xp.hypot(xp.where(error > 0, error, 1), ulps), error)[()]


def with_unseen(
    error: Numbers, spread: Numbers, count: Numbers | float, jump: Numbers | float
) -> Numbers:
    """The error of a mean whose draws may jump by that much, perhaps too rarely to have been seen.

    Two jumps are added to those seen, and fade out as those reach twenty.
    """
    xp = namespace(error, jump)
    seen = spread / xp.where(jump > 0, jump, 1) ** 2
    return widened(error, 2 * xp.maximum(1 - seen / 20, 0) * (jump / count) ** 2)


def few_hits_inflation(hits: Numbers | float) -> Numbers | float:
    """The factor on a variance that rests on 10 to 30 hits, and so is itself uncertain."""
    return 1 + (3 / hits - 0.1)


def widened(error: Numbers, variance: Numbers) -> Numbers:
    """√(error² + variance), with a finite slope at 0."""
    xp = namespace(error, variance)
    some = variance > 0
    return xp.where(some, xp.sqrt(xp.where(some, error**2 + variance, 1)), error)[()]


def group_sizes(tile: Tile, group: int) -> Float[Array, "groups"]:
    """How many wanted draws each group of a tile holds."""
    return tile.wanted.reshape(-1, group).sum(axis=1).astype(float)
