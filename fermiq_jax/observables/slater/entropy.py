"""The entropies in the Slater space, where a determinant has the least, and sets the scale of w.

A weakly correlated state is close to the determinant of its natural orbitals, of weight w₀. Then
E_Q[ln w] = E_Q[ln w₀] + E_Q[ln(w / w₀)], where the first term is known and the second is small.
With weighted draws, w ln(w / w₀) − w + w₀ gives the second, and is of second order in w − w₀.
"""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import Scalar, is_traced, namespace
from fermiq_jax.engine.observable import Request
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.integrals.controls import Control
from fermiq_jax.observables.integrals.entropy import Entropies
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.slater.excitations import (
    LEAST_GAP,
    NaturalDeterminant,
    mean_log_weight,
    natural_determinant,
)
from fermiq_jax.states.slater.in_sector import OnSlater
from fermiq_jax.states.slater.kernels import DeterminantWeigher
from fermiq_jax.states.state import State, Weigher

# With fewer particles than this outside the natural determinant, weighted draws are the sooner.
_MOST_EXCITED = 0.5


class SlaterControlled(Control):
    """Here w is modelled as a power of a determinant's weight, whose tail is longer.

    The weights of importance have no w² among their control variates, as its tail would spoil the
    error.
    """

    second: Scalar
    slope: Scalar
    direct: bool = eqx.field(static=True)

    @classmethod
    def build(cls, space: SlaterSpace, state: State, method: str) -> Self:
        power = np.linspace(1e-3, 1, 32)
        log = space.log_determinant_moment
        if space.states == 1:
            return cls(np.array(1.0), np.array(0.0), True)
        m2, m3 = (np.exp(log(t * power) - t * log(power)) for t in (2, 3))
        first, later = (power * log(t * power, slope=True) - log(power) for t in (1, 2))
        direct = method == "direct"
        variance = state.weight_variance(space)
        slopes = m2 * (later - first) / (m3 - m2**2) if direct else (m2 * later - first) / (m2 - 1)
        if variance is None:
            return cls(np.array(1.0), np.array(0.0 if direct else slopes[23]), direct)
        second = variance + np.ones(())
        return cls(second, namespace(second).interp(second, m2, slopes)[()] + np.zeros(()), direct)

    def log_weight(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        assert sample.w is not None
        w = sample.w
        log_w = jnp.log(jnp.where(sample.w > 0, sample.w, 1))
        second = self.second.astype(w.dtype)
        slope = self.slope.astype(w.dtype)
        return log_w - slope * (w - second) if self.direct else w * log_w - slope * (w - 1)


class BesideADeterminant(Control):
    """A `share` of the estimate through w₀, whose logarithm has the `mean`, and the rest `plain`.

    Each of the two is unbiased, so any share that depends on no draw will do.
    """

    plain: SlaterControlled
    determinant: Weigher
    mean: Scalar
    share: Scalar

    def log_weight(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        assert sample.w is not None
        w = sample.w
        w0 = tile.stage(lambda: self.determinant(sample.x, tile))
        log_ratio = jnp.log(jnp.where(w > 0, w, 1)) - jnp.log(jnp.where(w0 > 0, w0, 1))
        rest = log_ratio if self.plain.direct else w * log_ratio - (w - w0)
        share = self.share.astype(w.dtype)
        plain = self.plain.log_weight(sample, tile)
        return share * (self.mean.astype(w.dtype) + rest) + (1 - share) * plain


def _share(natural: NaturalDeterminant, space: SlaterSpace, direct: bool) -> Array:
    """A fit to the best share for t-V and Hubbard chains of 4 to 12 modes.

    Any share up to twice the best one lowers the variance. It stays below 1, so that the error of
    a state that is a determinant is not left to rounding. It falls to 0 before the gap closes,
    where the determinant would jump.
    """
    u = jnp.maximum(natural.excited, 0) / float(space.log_determinant_moment(1, slope=True))
    share = (1 - u) / (1 + 3 * u) if direct else (1 - (u / 1.5) ** 2) / (1 + u * u)
    return share.clip(0, 0.99) * ((natural.gap / LEAST_GAP - 1) / 3).clip(0, 1)


def _vectors_of(state: State, space: SlaterSpace) -> Array | None:
    return state.correlated_vectors if isinstance(state, OnSlater) and space.states > 1 else None


class SlaterEntropies(Entropies):
    """It adds the excess over a determinant's Wehrl entropy."""

    floor: Scalar

    def __init__(self, space: SlaterSpace) -> None:
        super().__init__(space)
        self.floor = np.array(space.determinant_entropy)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        known = Entropies.exact(request, state)
        return known and known | {"excess_entropy": 0.0}

    def relative_variance(self, space: Space, state: State) -> float:
        assert isinstance(space, SlaterSpace)
        psi = _vectors_of(state, space)
        weak = psi is not None and natural_determinant(psi, space).excited < _MOST_EXCITED
        return 0.0 if weak else math.inf

    def control(self, state: State, method: str) -> Control:
        space = self.space
        assert isinstance(space, SlaterSpace)
        plain = SlaterControlled.build(space, state, method)
        if (psi := _vectors_of(state, space)) is None:
            return plain
        natural = natural_determinant(psi, space)
        share = _share(natural, space, plain.direct)
        if not is_traced(share) and share == 0:
            return plain
        mean = mean_log_weight(psi, natural.projectors, space)
        return BesideADeterminant(plain, DeterminantWeigher(natural.projectors, space), mean, share)

    def finish(self, mean: Scalar, error: Scalar) -> Entries:
        entries = super().finish(mean, error)
        return entries | {"excess_entropy": (entries[self.name][0] - float(self.floor), error)}
