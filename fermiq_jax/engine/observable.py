"""Observables turn points into numbers, and merged numbers into named results."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import namespace
from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.engine.samplers import Sample, Sampler
from fermiq_jax.kernels.tile import Tile

# The first of each is the library's default.
WEIGHTED_METHODS = ("importance", "rejection")
STATE_METHODS = ("importance", "rejection", "direct")

# Results by name, each a mean and its error.
Entries = dict[str, tuple[Any, Any]]


class Parts(NamedTuple):
    """A complex quantity. Its two parts have separate errors."""

    real: Any
    imag: Any


class Request(NamedTuple):
    """What a config gives an observable. The state is not part of it."""

    space: Any
    hamiltonian: Any = None
    target: Any = None
    operators: dict[str, str] | None = None


class Origin(NamedTuple):
    """What is known of the independent draws before the first is seen.

    For records those are the settings, and `grain` is the mean share of one shot in its setting.
    `discrete` settings are signed permutations, and `sparse` ones are handed on as such.
    """

    space: Any
    draws: int
    most_grouped: int = 2**30
    shots: int | None = None
    grain: float = 1.0
    discrete: bool = False
    sparse: bool = False
    calibration: Any = None
    # The size of a point before it is cut down to a subsystem.
    floats: int = 0


class Observable(eqx.Module):
    """Something to estimate, as a pytree. A subclass gives its config `name` and `measure`.

    It may also set `methods`, those that can serve it; and `needs_w`, to be given `sample.w`.

    >>> class Purity(fq.Observable):
    ...     name = "point_purity"
    ...     def measure(self, sample, tile):
    ...         return (1 + sample.x[0, 1] ** 2) / 2
    >>> hot = fq.GaussianState.infinite_temperature(1)
    >>> found = fq.estimate.observe(key, fq.PhaseSpace(1), hot, Purity())
    >>> round(float(found["point_purity"].mean), 2)
    0.67
    """

    name: ClassVar[str] = "value"
    methods: ClassVar[tuple[str, ...]] = STATE_METHODS
    needs_w: ClassVar[bool] = False
    reads_records: ClassVar[bool] = False

    @classmethod
    def build(cls, request: Request) -> "Observable":
        """For a config, from `request.space`, `.hamiltonian` and `.target`. Refuse past limits."""
        return cls()

    @staticmethod
    def exact(request: Request, state: Any) -> dict[str, Any]:
        """The exact value of each entry that has one. It never sees a draw."""
        return {}

    @abc.abstractmethod
    def measure(self, sample: Sample, tile: Tile) -> PyTree[Float[Array, "... lanes"]]:
        """Real arrays with one value for each draw on their last axis, before weighting."""

    def finish(self, mean: PyTree, error: PyTree) -> Entries:
        """(mean, error) by name. Add constants here, where the weights cannot make them noisy."""
        return {self.name: (mean, error)}

    @property
    def floats(self) -> int:
        """The size of one draw's largest array, if that is more than a point's."""
        return 0

    @property
    def numbers(self) -> int:
        """How many real numbers its entries hold."""
        return 2

    @property
    def work(self) -> int:
        return 8 * self.floats

    @property
    def group(self) -> int:
        # How many consecutive draws are summed before they are accumulated.
        return 1

    def adapted(self, origin: Origin) -> "Observable":
        # The form that suits these draws.
        return self

    def group_means(self, sample: Sample, tile: Tile) -> PyTree[Float[Array, "... groups"]]:
        weight, live = sample.weights(tile), sample.live(tile)

        def weighted(value: Array) -> Array:
            factor, kept = (jnp.broadcast_to(a, value.shape) for a in (weight, live))
            return factor * jnp.where(kept, value, 0)

        return jax.tree.map(weighted, self.measure(sample, tile))

    def fused(self, sampler: Sampler) -> Callable[[Tile, Any], tuple[PyTree, PyTree, Array]] | None:
        # A native kernel from (tile, sampler) to the tile's mean, spread and tally, if any.
        return None

    def informed(self, state: Any, method: str) -> "Observable":
        # It may take from the state the known means of its controls, but never its own value.
        return self

    def gathered(self, means: PyTree) -> PyTree:
        # A costly linear map may wait until a draw's shots are summed.
        return means

    def error(self, moments: Moments) -> PyTree:
        # It may count what the draws could have shown and did not.
        return moments.error

    def doubts(self, moments: Moments) -> list[str]:
        return []

    def judge(self, entries: Entries, count: int, unit: str) -> None:
        # It may warn of an answer that is of no use.
        return

    def entries(self, moments: Moments, single: bool) -> Entries:
        # In float32, a mean is no better known than it is held.
        error = self.error(moments)
        if not single:
            return self.finish(moments.mean, error)
        error = jax.tree.map(functools.partial(rounded, units=2), moments.mean, error)
        return {
            name: (mean, jax.tree.map(rounded, mean, error))
            for name, (mean, error) in self.finish(moments.mean, error).items()
        }

    def effective_draws(self, moments: Moments, totals: Totals) -> Any:
        return totals.effective_draws


def rounded(mean: Any, error: Any, units: float = 0.5) -> Any:
    """A nonzero real error, with that many units of float32's last place added."""
    if np.iscomplexobj(mean) or (units < 1 and mean.dtype != np.float32):
        return error
    xp = namespace(mean, error)
    ulps = units * float(np.finfo(np.float32).eps) * xp.abs(mean)
    return xp.where(error > 0, xp.hypot(xp.where(error > 0, error, 1), ulps), error)[()]


def with_unseen(error: Any, spread: Any, count: Any, jump: Any) -> Any:
    """The error of a mean whose draws may jump by that much, perhaps too rarely to have been seen.

    Two jumps are added to those seen, and fade out as those reach twenty.
    """
    xp = namespace(error, jump)
    seen = spread / xp.where(jump > 0, jump, 1) ** 2
    return widened(error, 2 * xp.maximum(1 - seen / 20, 0) * (jump / count) ** 2)


def widened(error: Any, variance: Any) -> Any:
    xp = namespace(error, variance)
    some = variance > 0
    return xp.where(some, xp.sqrt(xp.where(some, error**2 + variance, 1)), error)[()]


def group_sizes(tile: Tile, group: int) -> Float[Array, "groups"]:
    return tile.wanted.reshape(-1, group).sum(axis=1).astype(float)


def join_parts(tree: PyTree) -> PyTree:
    def join(leaf: Any) -> Any:
        if not isinstance(leaf, Parts):
            return leaf
        if isinstance(leaf.real, jax.Array):
            return jax.lax.complex(leaf.real, leaf.imag)
        return np.stack(leaf, axis=-1).view(complex)[..., 0]

    return jax.tree.map(join, tree, is_leaf=lambda leaf: isinstance(leaf, Parts))
