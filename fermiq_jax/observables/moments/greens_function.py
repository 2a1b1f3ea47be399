"""The two-point functions, from (i/2)⟨[γ_p, γ_q]⟩ = E_Q[X_pq] / λ_1.

This is the moment formula of Rosales-Zárate and Drummond, "Probabilistic Q-function distributions
in fermionic phase-space", where 1 / λ_1 = 4M − 1 at k = s = 0. The correlations ⟨a_i† a_j⟩ and
⟨a_i a_j⟩ are linear in X.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.means import Inquiry, Parts, join_parts
from fermiq_jax.engine.observable import Request
from fermiq_jax.engine.planner import Source
from fermiq_jax.engine.pooled import gaussian_frame
from fermiq_jax.engine.samplers import Direct, Sample, Sampler
from fermiq_jax.engine.summation import Entries, FusedKernel
from fermiq_jax.kernels.table import OPERATIONS
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments import derived
from fermiq_jax.observables.moments.from_means import two_point_from
from fermiq_jax.observables.moments.linear import Linear, inverse_factors
from fermiq_jax.operators.products import Products
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.state import State


class GreensFunction(NamedTuple):
    """The two-point functions, each as an `Estimate`.

    Args:
        normal: ⟨a_i† a_j⟩, (M, M).
        anomalous: ⟨a_i a_j⟩, (M, M).
        covariance: X_pq = (i/2)⟨[γ_p, γ_q]⟩, (2M, 2M).
        occupations: ⟨n_j⟩, (M,).
    """

    normal: Estimate
    anomalous: Estimate
    covariance: Estimate
    occupations: Estimate

    def __repr__(self) -> str:
        title = f"GreensFunction of {len(self.occupations.mean)} modes: {', '.join(self._fields)}"
        return f"{title}\noccupations: {self.occupations!r}"


def greens_function(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> GreensFunction:
    """The two-point functions, from (i/2)⟨[γ_p, γ_q]⟩ = E_Q[X_pq] / λ_1.

    Args:
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A `GreensFunction`.

    Raises:
        InputError: As for `fq.estimate.observe`.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([0.2, 0.9])
    >>> found = fq.estimate.greens_function(key, space, state)
    >>> [round(n, 1) for n in found.occupations.mean.tolist()]
    [0.2, 0.9]
    """
    observable = TwoPoint.build(Request(space))
    found = observe(key, space, state, observable, samples, method=method, mesh=mesh)
    operators: dict[str, derived.Entries] = {
        "normal": functools.partial(Products.of_ladders, 1),
        "anomalous": functools.partial(Products.of_ladders, 0),
        "covariance": functools.partial(Products.of_strings, space.modes),
        "occupations": derived.densities,
    }
    return GreensFunction(**{n: derived.derivable(found[n], state, operators[n]) for n in found})


class TwoPoint(Linear):
    """Each distinct real number is summed by itself, and so has its own error."""

    name = "greens_function"
    reads = "mean"
    modes: int = eqx.field(static=True)

    def __init__(self, space: Space) -> None:
        self.modes = space.modes
        self.factors = inverse_factors(space, 1, self.name)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        # The covariance of a large vector is costly, so it is found once.
        gaussian = GaussianState.unchecked(state.covariance)
        return {name: getattr(gaussian, name) for name in GreensFunction._fields}

    def from_means(self, records: Inquiry) -> Entries:
        return two_point_from(records)

    @property
    def numbers(self) -> int:
        return 9 * self.modes**2

    def squared_norm(self, order: int) -> PyTree:
        n = 2 * self.modes
        sources, factors, _ = _packing(self.modes)
        one_string = (sources[0] == sources[1]) | (
            sources[0] == sources[1] % n * n + sources[1] // n
        )
        return (
            np.where(one_string, abs(factors).sum(0) ** 2, (factors**2).sum(0))
            / self.factors[1] ** 2
        )

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "distinct lanes"]:
        x = sample.x.reshape(-1, tile.lanes)
        packing = _packing(self.modes)
        factors = packing.factors.astype(x.dtype)[..., None]
        return factors[0] * x[packing.sources[0]] + factors[1] * x[packing.sources[1]]

    def fused(self, sampler: Sampler) -> FusedKernel | None:
        return None if gaussian_frame(sampler) is None else _summed_at_once

    def finish(self, mean: PyTree, error: PyTree) -> Entries:
        def named(packed: Numbers, is_mean: bool) -> dict[str, Numbers]:
            x, a, b, c, d = (
                packed[place] * (sign if is_mean else abs(sign)) * float(self.factors[1])
                for place, sign in _packing(self.modes).matrices
            )
            a = a + is_mean / 2 * np.eye(self.modes, dtype=a.dtype)
            normal, anomalous = join_parts((Parts(a, b), Parts(c, d)))
            return dict(normal=normal, anomalous=anomalous, covariance=x, occupations=a.diagonal())  # noqa: C408

        errors = named(error, False)
        return {name: (value, errors[name]) for name, value in named(mean, True).items()}


def _summed_at_once(tile: Tile, sampler: PyTree) -> tuple[Array, Array, Array]:
    frame, kernel = gaussian_frame(sampler), OPERATIONS["two_point_sums"].cpu
    assert frame is not None and kernel is not None
    couplings = sampler.distribution.couplings(tile, logs=False)[0]
    return kernel(
        tile,
        couplings,
        frame.astype(couplings.dtype),
        largest=sampler.distribution.largest_reflection,
        direct=isinstance(sampler, Direct),
        baseline=int(sampler.baseline()),
    )


class _Packing(NamedTuple):
    """The distinct entries of X and of its `correlation_parts`, each made of two entries of X."""

    sources: Int[np.ndarray, "2 distinct"]
    factors: Float[np.ndarray, "2 distinct"]
    matrices: list[tuple[np.ndarray, np.ndarray]]  # Each entry's place among them, and its sign.


@functools.lru_cache(maxsize=8)
def _packing(m: int) -> _Packing:
    x = np.arange(4 * m * m, dtype=np.int32).reshape(2 * m, 2 * m)
    a = x[:m, :m]
    b = x[:m, m:]
    c = x[m:, :m]
    d = x[m:, m:]
    recipes = (x, x, 2, 2), (c, b, 1, -1), (a, d, -1, -1), (b, c, -1, -1), (d, a, 1, -1)
    sources: list[np.ndarray] = []
    factors = []
    matrices = []
    for which, (first, second, *quarters) in enumerate(recipes):
        symmetric = which == 1
        upper = np.triu_indices(len(first), 0 if symmetric else 1)
        place = np.zeros(first.shape, np.int32)
        sign = np.zeros(first.shape, np.int8)
        place[upper] = place.T[upper] = sum(s.shape[1] for s in sources) + np.arange(len(upper[0]))
        sign.T[upper] = 1 if symmetric else -1
        sign[upper] = 1
        sources.append(np.stack([first[upper], second[upper]]))
        factors.append(np.outer(quarters, np.full(len(upper[0]), 0.25)))
        matrices.append((place, sign))
    return _Packing(np.hstack(sources), np.hstack(factors), matrices)
