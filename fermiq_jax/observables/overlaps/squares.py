"""Sums of squared moments, from products of independent draws.

The square of a mean is biased. So draw i goes to block i mod 32, only products of different blocks
are summed, and the error comes from a jackknife over the blocks.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fermiq_jax.common.arrays import Numbers, Scalar, changed, einsum, namespace, total
from fermiq_jax.engine.estimate import check_count
from fermiq_jax.engine.means import Inquiry
from fermiq_jax.engine.moments import Moments
from fermiq_jax.engine.observable import Observable, Origin, Request
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries, group_sizes
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.from_means import strings_up_to, sum_of_strings
from fermiq_jax.observables.moments.linear import inverse_factors, scarcity, warn_if_useless
from fermiq_jax.operators.products import Products
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State

_BLOCKS = 32
# A product of weighted terms is more skewed than either.
_FEWEST_WEIGHTED = 1000


class Squares(Observable):
    """offset + scale · Σ ⟨i^r γ_S⟩² over the strings of orders 1 … `highest`."""

    offset: Scalar
    scale: Scalar
    span: Scalar
    factors: Float[Numbers, "orders"]
    # For each order, the entry of X and the smaller Pfaffian in each term of its expansion.
    expansions: Sequence[tuple[Int[Numbers, "terms strings"], Int[Numbers, "terms strings"]]]
    gains: Float[Numbers, "orders"]
    shifts: Float[Numbers, "shifts orders"]
    discrete: bool = eqx.field(static=True, default=False)
    # Whether draws can miss a rare outcome, as weights over the reference distribution cannot.
    may_miss: bool = eqx.field(static=True, default=True)

    group = _BLOCKS
    is_moment = True

    def __init__(
        self, space: Space, highest: int, offset: float, scale: float, span: float
    ) -> None:
        self.factors = inverse_factors(space, highest, self.name)[1:]
        self.offset, self.scale, self.span = (np.array(float(a)) for a in (offset, scale, span))
        self.expansions = _expansions(2 * space.modes, highest)
        self.gains = np.ones(highest)
        self.shifts = np.zeros((0, highest))

    @classmethod
    def build(cls, request: Request) -> Observable:
        return cls(request.space)  # type: ignore[call-arg]

    def adapted(self, origin: Origin) -> Observable:
        if origin.most_grouped < min(_BLOCKS, origin.draws):
            raise InputError(
                f"{self.name} needs every draw, and some were left out; use importance"
            )
        if not origin.calibration:
            return changed(self, discrete=origin.discrete, may_miss=not origin.baseline)
        orders = list(range(1, len(self.factors) + 1))
        gains, shifts = origin.calibration.gains(orders, len(orders) + 1)
        return changed(
            self, discrete=origin.discrete, gains=gains[1:], shifts=np.array(shifts)[:, 1:]
        )

    def informed(self, state: State, method: str) -> Observable:
        return changed(self, may_miss=method != "importance")

    @property
    def floats(self) -> int:
        return sum(entries.shape[1] for entries, _ in self.expansions)

    @property
    def work(self) -> int:
        return 8 * sum(entries.size for entries, _ in self.expansions)

    def measure(self, sample: Sample, tile: Tile) -> list[Float[Array, "strings lanes"]]:
        def expand(x: Array, smaller: Array, entries: Array, rests: Array) -> Array:
            terms = enumerate(zip(entries, rests, strict=True))
            return total((-1) ** i * x[entry] * smaller[rest] for i, (entry, rest) in terms)

        x = sample.x.reshape(-1, tile.lanes)
        levels = [jnp.ones((1, tile.lanes))]
        for expansion in self.expansions:
            levels.append(tile.stage(expand, x, levels[-1], *expansion))
        return [level * factor for level, factor in zip(levels[1:], self.factors, strict=True)]

    def gathered(self, means: list[Array]) -> list[Float[Array, "strings blocks groups"]]:
        # A group holds one draw of each block. Its size is at most that of a full one.
        return [a.reshape(len(a), -1, _BLOCKS).mT for a in means]

    def group_means(self, sample: Sample, tile: Tile) -> list[Array]:
        sizes = jnp.maximum(group_sizes(tile, _BLOCKS), 1).repeat(_BLOCKS)[None]
        return [a / sizes for a in super().group_means(sample, tile)]

    def entries(self, moments: Moments, single: bool) -> Entries:
        value, variance, _ = self._statistic(moments)
        return {self.name: (value, variance**0.5)}

    def from_means(self, records: Inquiry) -> Entries:
        """The square of an estimate is too large by its variance."""
        modes = records.modes
        strings = strings_up_to(modes, len(self.factors))
        found = records.every(
            Products.joined([Products.of_strings(modes, *own.T) for own in strings])
        )
        means = found.mean.real
        variances = found.error.real**2
        linear = records.every(sum_of_strings(strings, 2 * means, modes)).error.real[0]
        error = max(linear, math.sqrt(2 * variances @ variances))
        value = self.offset + self.scale * (means**2 - variances).sum()
        return {self.name: (value, np.abs(self.scale) * error)}

    def doubts(self, moments: Moments) -> list[str]:
        _, variance, fast = self._statistic(moments)
        unit = "settings or draws"
        warn_if_useless(self.name, variance**0.5, float(self.span), moments.count, unit, fast)
        if not self.may_miss:
            check_count(moments.count, f"weighted draws for {self.name}", _FEWEST_WEIGHTED)
        probabilities = [
            (1 / factor, r + 1) for r, factor in enumerate(self.factors) if self.discrete
        ]
        return scarcity(self.name, probabilities, moments.count)

    def _statistic(self, moments: Moments) -> tuple[Numbers, Numbers, Numbers]:
        on_host = namespace(moments.mean) is np
        function = _statistic if on_host else jax.jit(_statistic)
        constants = self.offset, self.scale, self.span * self.may_miss, self.gains, self.shifts
        return function(moments.mean, 1.0 * moments.count, *constants)


def _statistic(
    means: list[Numbers],
    count: Numbers,
    offset: Numbers,
    scale: Numbers,
    span: Numbers,
    gains: Numbers,
    shifts: Numbers,
) -> tuple[Numbers, Numbers, Numbers]:
    """The value, its variance, and the part of that which falls as 1 / count²."""
    xp = namespace(means)
    apart = 1 - np.eye(_BLOCKS)
    shares = xp.maximum(xp.ceil((count - np.arange(_BLOCKS)) / _BLOCKS), 0) / count
    pairs = shares[:, None] * shares[None] * apart
    live = shares > 0
    grams = xp.stack([einsum("sa,sb->ab", a, a) * apart for a in means]) * scale
    by_order = grams.sum(axis=(1, 2)) / xp.maximum(pairs.sum(), 1e-9)
    # The square of an uncertain gain is too large by three times its relative variance.
    squared = gains**2 - 3 * (shifts**2).sum(axis=0)
    gram = einsum("r,rab->ab", squared, grams)
    value = (squared * by_order).sum()
    blocks = live.sum()
    rows = gram.sum(axis=1)
    weights = pairs.sum(axis=1)
    without = (gram.sum() - 2 * rows) / xp.maximum(pairs.sum() - 2 * weights, 1e-9)
    jackknife = (live * (without - (live * without).sum() / blocks) ** 2).sum() * (1 - 1 / blocks)
    # The jackknife counts twice the part that pairs add to single blocks.
    own = rows / xp.maximum(weights, 1e-9)
    residual = gram - pairs * (own[:, None] + own[None] - value)
    fast = 2 * (residual**2).sum() / xp.maximum(pairs.sum(), 1e-9) ** 2
    variance = xp.maximum(jackknife - fast, fast)
    # Draws that all agree may have missed a flip of the parity, or never have met.
    unseen = xp.where(value == 0, span**2 / 4, 32 * (scale / count) ** 2)
    variance = xp.where(variance < 1e-12 / count, unseen, variance)
    variance += (einsum("kr,r->k", shifts, 2 * gains * by_order) ** 2).sum()
    return offset + value, xp.where(blocks < 4, xp.inf, variance)[()], fast


@functools.lru_cache(maxsize=4)
def _expansions(n: int, highest: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pf X_S = Σ_i ± X[s_0, s_i] Pf X_rest, with the strings of each order in ascending masks."""
    p, q = np.triu_indices(n, 1)
    if highest == 1:
        return [((p * n + q)[None].astype(np.int32), np.zeros((1, len(p)), np.int32))]
    masks = np.arange(2**n)
    found = []
    levels = [masks[np.bitwise_count(masks) == 2 * r] for r in range(highest + 1)]
    for smaller, level in itertools.pairwise(levels):
        members = np.nonzero(level[:, None] >> np.arange(n) & 1)[1].reshape(len(level), -1).T
        rests = np.searchsorted(smaller, level - (1 << members[0]) - (1 << members[1:]))
        found.append(((members[0] * n + members[1:]).astype(np.int32), rests.astype(np.int32)))
    return found
