"""The reduced density matrices ⟨a†_p1 … a†_pr a_q1 … a_qr⟩, by Wick's theorem on each draw.

A point X is a Gaussian operator with its own n_ij = ⟨a_i† a_j⟩ and m_ij = ⟨a_i a_j⟩, for which

    ⟨a†_p a†_q a_r a_s⟩ = n_ps n_qr − n_pr n_qs + m*_qp m_rs.

Dividing the part of degree r in X by λ_r makes its mean under Q the state's own value.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Complex, Float, PRNGKeyArray, PyTree

from fermiq_jax.common.arrays import Module, Numbers, changed, einsum, namespace, total
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.means import Inquiry, Parts, join_parts
from fermiq_jax.engine.observable import Observable, Origin, Request, form_in
from fermiq_jax.engine.planner import Source
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries, group_sizes
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.derived import derivable
from fermiq_jax.observables.moments.from_means import rdm2_from, spread_estimate
from fermiq_jax.observables.moments.greens_function import greens_function
from fermiq_jax.observables.moments.linear import Linear, inverse_factors
from fermiq_jax.observables.moments.sparse_rdm import (
    count_strings,
    entry_table,
    sparse_group,
    string_sums,
)
from fermiq_jax.observables.moments.sums import Operators
from fermiq_jax.operators.products import Products
from fermiq_jax.operators.strings import check_rdm_size, rdm_operators
from fermiq_jax.spaces.coordinates import correlation_parts
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State, modes_of

# Groups of draws make the 2-RDM a matrix product, but leave too few for an error in short runs.
_GROUP = 16
_FEWEST_GROUPS = 256


def rdm(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    order: int = 2,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨a†_p1 … a†_pr a_q1 … a_qr⟩, the reduced density matrix of r particles.

    Args:
        order: r.
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A complex `Estimate`, with 2r axes of length M.

    Raises:
        InputError: If it would have more than 2²⁴ entries, and as for `fq.estimate.observe`.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.rdm(key, space, state, order=2).mean[0, 1, 1, 0].real), 1)
    1.0
    """
    check_rdm_size(space.modes, order)
    if order == 1:
        return greens_function(key, space, state, samples, method=method, mesh=mesh).normal
    if order == 2:
        pairs = Rdm2.build(Request(space))
        found = observe(key, space, state, pairs, samples, method=method, mesh=mesh)["rdm2"]
    else:
        listed = form_in(space, Operators)(space, rdm_operators(space.modes, order))
        found = observe(key, space, state, listed, samples, method=method, mesh=mesh)["operators"]
        spread = functools.partial(spread_estimate, found.mean, modes=space.modes, order=order)
        found = found.with_values(
            *spread(found.error), None if found.bias is None else spread(found.bias)[1]
        )
    return derivable(found, state, functools.partial(Products.of_ladders, order))


def exact_rdm(state: State, order: int = 2) -> Complex[Array, "..."]:
    """⟨a†_p1 … a†_pr a_q1 … a_qr⟩, exactly.

    Args:
        state: Any `fq.State`.
        order: r.

    Returns:
        A complex array, with 2r axes of length M.

    Raises:
        InputError: If it would have more than 2²⁴ entries.

    >>> float(fq.exact.rdm(fq.GaussianState.from_occupations([1, 1]))[0, 1, 1, 0].real)
    1.0
    """
    check_rdm_size(modes_of(state), order)
    return state.normal if order == 1 else state.rdm_of_order(order)


class Rdm2(Linear):
    """Wick's theorem on each draw, with each degree in X divided by its own λ_r."""

    name = "rdm2"
    modes: int = eqx.field(static=True)
    group: int = eqx.field(static=True, default=1)

    def __init__(self, space: Space) -> None:
        check_rdm_size(space.modes, 2)
        self.modes = space.modes
        self.factors = inverse_factors(space, 2, self.name)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        return {"rdm2": exact_rdm(state)}

    def from_means(self, records: Inquiry) -> Entries:
        return {"rdm2": rdm2_from(records)}

    def adapted(self, origin: Origin) -> Observable:
        if group := sparse_group(origin):
            return Linear.adapted(SparseRdm2(origin.space, group), origin)
        return Linear.adapted(in_groups(self, origin), origin)

    def squared_norm(self, order: int) -> Parts:
        pairs = np.eye(self.modes, dtype=np.float32)[np.stack(np.triu_indices(self.modes, 1))].sum(
            0
        )
        shared = (pairs @ pairs.T).astype(int)
        real = [0, 1 / 32, 1 / 8] if order == 1 else [1 / 32, 1 / 32, 1 / 16]
        return Parts(np.array(real)[shared], np.array([*real[:2], 0])[shared])

    @property
    def numbers(self) -> int:
        return 2 * self.modes**4

    @property
    def floats(self) -> int:
        return 4 * self.modes**4 // self.group

    def measure(self, sample: Sample, tile: Tile) -> Parts:
        return self._sums(sample.x, jnp.ones((tile.lanes, 1)), tile)

    def group_means(self, sample: Sample, tile: Tile) -> Parts:
        if self.group == 1:
            return super().group_means(sample, tile)
        return self._sums(sample.x, group_shares(sample, tile, self.group), tile)

    def _sums(self, x: Array, shares: Float[Array, "groups size"], tile: Tile) -> Parts:
        m = self.modes
        p, q = np.triu_indices(m, 1)
        a, b, c, d = (part.reshape(m * m, *shares.shape) for part in correlation_parts(x))
        normal = jax.lax.complex(a, b)
        pairs = jax.lax.complex(c, d)[p * m + q]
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
        xp = namespace(error.imag)
        error = Parts(error.real, xp.where(diagonal > 0, 0, error.imag))
        return {"rdm2": spread_estimate(join_parts(mean), join_parts(error), self.modes, 2)}


class SparseRdm2(Rdm2):
    """It keeps one triangle of the matrix of pairs, which is Hermitian."""

    reads_records = True
    table: tuple[Numbers, ...] = ()

    def __init__(self, space: Space, group: int) -> None:
        super().__init__(space)
        self.group = group
        self.table = entry_table(space.modes)

    def squared_norm(self, order: int) -> Parts:
        return Parts(*(a[np.triu_indices(len(a))] for a in super().squared_norm(order)))

    @property
    def floats(self) -> int:
        return max(count_strings(self.modes) // self.group, self.modes**2)

    def group_means(self, sample: Sample, tile: Tile) -> PyTree:
        assert sample.record is not None
        weights = group_shares(sample, tile, self.group)
        return string_sums(*sample.record, weights, jnp.asarray(self.factors), tile)

    def gathered(self, means: Float[Array, "groups strings"]) -> Parts:
        terms = zip(*self.table, strict=True)
        take = functools.partial(jnp.take, means.T, axis=0, mode="clip")
        return Parts(*total(take(place) * c[..., None] for place, c in terms))

    def finish(self, mean: Parts, error: Parts) -> Entries:
        upper = np.triu_indices(pairs := math.comb(self.modes, 2))
        place = np.zeros((pairs, pairs), np.int32)
        place[upper] = place.T[upper] = np.arange(len(upper[0]))
        sign = np.sign(np.arange(pairs) - np.arange(pairs)[:, None]).astype(mean.real.dtype)
        whole = Parts(mean.real[place], mean.imag[place] * sign)
        return super().finish(whole, Parts(error.real[place], error.imag[place]))


def in_groups(observable: Module, origin: Origin) -> Module:
    """Summing 16 draws at a time, where that leaves enough groups for an error bar."""
    enough = origin.draws >= _GROUP * _FEWEST_GROUPS and origin.most_grouped >= _GROUP
    return changed(observable, group=_GROUP if enough else 1)


def group_shares(sample: Sample, tile: Tile, group: int) -> Float[Array, "groups size"]:
    """Each draw's weight, over the size of its group."""
    sizes = jnp.maximum(group_sizes(tile, group), 1)[:, None]
    return sample.weights(tile).reshape(-1, group) / sizes
