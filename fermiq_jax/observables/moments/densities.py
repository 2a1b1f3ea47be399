"""Correlations of the densities."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from fermiq_jax.common.arrays import total
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import Source, observe
from fermiq_jax.engine.observable import Entries, Observable, Request
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.linear import Linear, inverse_factors
from fermiq_jax.observables.moments.strings import exact_majorana
from fermiq_jax.observables.slater.projectors import OnProjectors
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.slater.ci_vector import SectorState
from fermiq_jax.states.slater.moments import densities_of
from fermiq_jax.states.state import State, modes_of


def density_correlations(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨n_i n_j⟩, of shape (M, M).

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.density_correlations(key, space, state).mean[0, 1]), 1)
    1.0
    """
    observable = DensityCorrelations.build(Request(space))
    return observe(key, space, state, observable, samples, method=method, mesh=mesh)[
        "density_correlations"
    ]


def exact_density_correlations(state: State) -> Float[Array, "m m"]:
    """⟨n_i n_j⟩, of shape (M, M).

    >>> fq.exact.density_correlations(fq.GaussianState.infinite_temperature(2)).tolist()
    [[0.5, 0.25], [0.25, 0.5]]
    """
    if isinstance(state, SectorState):
        return densities_of(state.vectors, state.space)
    m, n = modes_of(state), state.occupations
    i, j = np.triu_indices(m, 1)
    if m == 1:
        return jnp.diag(n)
    both = (exact_majorana(state, np.stack([i, m + i, j, m + j], axis=1)) - 1) / 4 + (
        n[i] + n[j]
    ) / 2
    return jnp.diag(n).at[i, j].set(both).at[j, i].set(both)


class DensityCorrelations(Linear):
    name = "density_correlations"
    modes: int = eqx.field(static=True)

    def __init__(self, space: Space) -> None:
        self.modes, self.factors = space.modes, inverse_factors(space, 2, self.name)

    @classmethod
    def build(cls, request: Request) -> Observable:
        space = request.space
        return SlaterDensities(space) if isinstance(space, SlaterSpace) else cls(space)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, Any]:
        return {"density_correlations": exact_density_correlations(state)}

    @property
    def numbers(self) -> int:
        return self.modes**2

    def reach(self, order: int) -> Any:
        same = np.eye(self.modes)
        return (1 + same) / 8 if order == 1 else (1 - same) / 16

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "m m lanes"]:
        x, m = sample.x, self.modes
        z = x[np.arange(m), m + np.arange(m)]
        pairs = z[:, None] * z - x[:m, :m] * x[m:, m:] + x[:m, m:] * x[m:, :m]
        return (pairs * self.factors[2] - (z[:, None] + z) * self.factors[1]) / 4

    def finish(self, mean: Any, error: Any) -> Entries:
        return {self.name: (mean + (1 + np.eye(self.modes, dtype=mean.dtype)) / 4, error)}


class SlaterDensities(OnProjectors):
    name, exact = DensityCorrelations.name, staticmethod(DensityCorrelations.exact)
    numbers = floats = property(lambda self: 2 * self.space.modes**2)

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "m m lanes"]:
        (real, imag), apart = self.parts(sample.x, tile), 1 - np.eye(self.space.modes)
        both, one, neither, _ = (f * apart for f in self.pair_factors)
        one += (self.space.orbitals + 1) * (1 - apart) / 2
        n, exchange = real[self.places.diagonal()], (real * real + imag * imag)[self.places]
        factors = both, -both * self.same_spin, one, one.T, neither
        terms = zip(factors, (n[:, None] * n[None], exchange, n[:, None], n[None], 1), strict=True)
        return total(f[..., None].astype(n.dtype) * value for f, value in terms)

    def finish(self, mean: Any, error: Any) -> Entries:
        hot = np.where(np.eye(self.space.modes), self.fillings, self.pair_factors.hot)
        return {self.name: (mean + hot.astype(mean.dtype), error)}
