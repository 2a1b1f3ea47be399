"""Observables built on the moment formula ⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from fermiq_jax.engine.observable import Entries, Observable, Parts, inverse_factors, join_parts
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.kernels.arrays import einsum
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.operators.strings import Polynomial, spread_rdm
from fermiq_jax.spaces.coordinates import correlation_parts, pair_order
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.gaussian_kernels import minors

Factors = Float[Array | np.ndarray, "orders"]

# Groups of draws make the 2-RDM a matrix product, but leave too few for an error in short runs.
RDM_GROUP, _FEWEST_GROUPS = 16, 256


class TwoPoint(Observable):
    modes: int = eqx.field(static=True)
    factors: Factors

    def __init__(self, space: PhaseSpace) -> None:
        self.modes, self.factors = space.modes, inverse_factors(space, 1)

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "distinct lanes"]:
        x, packing = sample.x.reshape(-1, tile.plan.lanes), _packing(self.modes)
        factors = packing.factors.astype(x.dtype)[..., None]
        return factors[0] * x[packing.sources[0]] + factors[1] * x[packing.sources[1]]

    def finish(self, mean: PyTree, error: PyTree) -> Entries:
        def named(packed: Any, is_mean: bool) -> dict[str, Any]:
            x, a, b, c, d = (
                packed[place] * (sign if is_mean else abs(sign)) * float(self.factors[1])
                for place, sign in _packing(self.modes).matrices
            )
            a = a + is_mean / 2 * np.eye(self.modes, dtype=a.dtype)
            normal, anomalous = join_parts((Parts(a, b), Parts(c, d)))
            return dict(normal=normal, anomalous=anomalous, covariance=x, occupations=a.diagonal())  # noqa: C408

        errors = named(error, False)
        return {name: (value, errors[name]) for name, value in named(mean, True).items()}


class _Packing(NamedTuple):
    """The distinct entries of X and of its `correlation_parts`, each made of two entries of X."""

    sources: Int[np.ndarray, "2 distinct"]
    factors: Float[np.ndarray, "2 distinct"]
    matrices: list[tuple[np.ndarray, np.ndarray]]  # Each entry's place among them, and its sign.


@functools.lru_cache(maxsize=8)
def _packing(m: int) -> _Packing:
    x = np.arange(4 * m * m, dtype=np.int32).reshape(2 * m, 2 * m)
    a, b, c, d = x[:m, :m], x[:m, m:], x[m:, :m], x[m:, m:]
    recipes = (x, x, 2, 2), (c, b, 1, -1), (a, d, -1, -1), (b, c, -1, -1), (d, a, 1, -1)
    sources: list[np.ndarray] = []
    factors, matrices = [], []
    for which, (first, second, *quarters) in enumerate(recipes):
        symmetric = which == 1
        upper = np.triu_indices(len(first), 0 if symmetric else 1)
        place, sign = np.zeros(first.shape, np.int32), np.zeros(first.shape, np.int8)
        place[upper] = place.T[upper] = sum(s.shape[1] for s in sources) + np.arange(len(upper[0]))
        sign.T[upper], sign[upper] = 1 if symmetric else -1, 1
        sources.append(np.stack([first[upper], second[upper]]))
        factors.append(np.outer(quarters, np.full(len(upper[0]), 0.25)))
        matrices.append((place, sign))
    return _Packing(np.hstack(sources), np.hstack(factors), matrices)


class DensityCorrelations(Observable):
    factors: Factors

    def __init__(self, space: PhaseSpace) -> None:
        self.factors = inverse_factors(space, 2)

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "m m lanes"]:
        x, m = sample.x, len(sample.x) // 2
        z = x[np.arange(m), m + np.arange(m)]
        pairs = z[:, None] * z - x[:m, :m] * x[m:, m:] + x[:m, m:] * x[m:, :m]
        return (pairs * self.factors[2] - (z[:, None] + z) * self.factors[1]) / 4

    def finish(self, mean: Any, error: Any) -> Entries:
        constant = (1 + np.eye(len(mean), dtype=mean.dtype)) / 4
        return {"density_correlations": (mean + constant, error)}


def _scaled_minors(x: Array, indices: np.ndarray, roots: Factors) -> Array:
    """Pf X_S / λ_r. Scaling X by λ_r^(−1/r) first keeps high orders within float32's range."""
    return minors(x * roots[indices.shape[1] // 2], indices)


def _factor_roots(space: PhaseSpace, highest: int) -> Factors:
    return np.exp([-space.log_moment_factor(r) / max(r, 1) for r in range(highest + 1)])


class MajoranaStrings(Observable):
    name: str = eqx.field(static=True)
    indices: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    roots: Factors

    def __init__(self, space: PhaseSpace, indices: np.ndarray, name: str = "majorana") -> None:
        self.name, self.shape = name, indices.shape[:-1]
        self.indices = tuple(map(tuple, indices.reshape(math.prod(self.shape), -1).tolist()))
        self.roots = _factor_roots(space, indices.shape[-1] // 2)

    @classmethod
    def parity(cls, space: PhaseSpace) -> "MajoranaStrings":
        return cls(space, pair_order(space.modes), "parity")

    @property
    def floats(self) -> int:
        return len(self.indices) * len(self.indices[0]) ** 2

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "count lanes"]:
        return tile.stage(lambda: _scaled_minors(sample.x, np.array(self.indices), self.roots))

    def finish(self, mean: Any, error: Any) -> Entries:
        return {self.name: (mean.reshape(self.shape), error.reshape(self.shape))}


class Operators(Observable):
    polynomial: Polynomial = eqx.field(static=True)
    roots: Factors

    def __init__(self, space: PhaseSpace, polynomial: Polynomial) -> None:
        self.polynomial = polynomial
        self.roots = _factor_roots(space, len(polynomial.strings[-1]) // 2)

    @property
    def floats(self) -> int:
        return self.polynomial.size

    def measure(self, sample: Sample, tile: Tile) -> Parts:
        def moments(indices: np.ndarray) -> Array:
            return tile.stage(lambda: _scaled_minors(sample.x, indices, self.roots))

        values = self.polynomial.expectation(moments, identity=jnp.zeros(tile.plan.lanes))
        return tile.stage(lambda: Parts(values.real, values.imag))

    def finish(self, mean: Parts, error: Parts) -> Entries:
        value = join_parts(mean)
        constants = self.polynomial.constants.astype(value.dtype)
        return {"operators": (value + constants, join_parts(error))}


class Rdm2(Observable):
    """Wick's theorem on each draw, with each degree in X divided by its own λ_r."""

    modes: int = eqx.field(static=True)
    grouped: bool = eqx.field(static=True)
    factors: Factors

    def __init__(self, space: PhaseSpace, samples: int) -> None:
        self.modes, self.factors = space.modes, inverse_factors(space, 2)
        self.grouped = samples >= RDM_GROUP * _FEWEST_GROUPS

    @property
    def group(self) -> int:
        return RDM_GROUP if self.grouped else 1

    @property
    def floats(self) -> int:
        return 4 * self.modes**4 // self.group

    def measure(self, sample: Sample, tile: Tile) -> Parts:
        return self._sums(sample.x, jnp.ones((tile.plan.lanes, 1)), tile)

    def group_means(self, sample: Sample, tile: Tile) -> tuple[Parts, Array]:
        if not self.grouped:
            return super().group_means(sample, tile)
        sizes = tile.wanted.reshape(-1, self.group).sum(axis=1).astype(float)
        weight = jnp.where(tile.wanted, 1.0 if sample.weight is None else sample.weight, 0)
        shares = weight.reshape(-1, self.group) / jnp.maximum(sizes, 1)[:, None]
        return self._sums(sample.x, shares, tile), sizes

    def _sums(self, x: Array, shares: Float[Array, "groups size"], tile: Tile) -> Parts:
        m = self.modes
        p, q = np.triu_indices(m, 1)
        a, b, c, d = (part.reshape(m * m, *shares.shape) for part in correlation_parts(x))
        normal, pairs = jax.lax.complex(a, b), jax.lax.complex(c, d)[p * m + q]
        weighted = normal * shares[None]
        products = einsum("agl,bgl->abg", weighted, normal) * self.factors[2].astype(normal.dtype)
        single = weighted.sum(axis=-1) * (self.factors[1] / 2).astype(normal.dtype)
        delta = np.eye(m, dtype=normal.dtype).reshape(-1, 1, 1)
        products = tile.stage(
            lambda: products + delta * single[None] + single[:, None] * delta[:, 0]
        )
        exchange = (
            products[np.add.outer(p * m, q), np.add.outer(q * m, p)]
            - products[np.add.outer(p * m, p), np.add.outer(q * m, q)]
        )
        pairing = einsum("agl,bgl->abg", pairs.conj() * shares[None], pairs)
        values = exchange - pairing * self.factors[2].astype(normal.dtype)
        return tile.stage(lambda: Parts(values.real, values.imag))

    def finish(self, mean: Parts, error: Parts) -> Entries:
        # The diagonal is real, and what rounding leaves there is no estimate.
        diagonal = np.eye(len(mean.real), dtype=mean.real.dtype)
        mean = Parts(mean.real - diagonal / 4, mean.imag * (1 - diagonal))
        xp = error.imag.__array_namespace__()
        error = Parts(error.real, xp.where(diagonal > 0, 0, error.imag))
        return {"rdm2": spread_estimate(join_parts(mean), join_parts(error), self.modes, 2)}


def spread_estimate(mean: Any, error: Any, modes: int, order: int) -> tuple[Any, Any]:
    parts = (spread_rdm(e.ravel(), modes, order, signed=False) for e in (error.real, error.imag))
    return spread_rdm(mean.ravel(), modes, order), join_parts(Parts(*parts))
