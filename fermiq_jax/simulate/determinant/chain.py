"""One round of one group's Markov chains: some sweeps, and the sums of what they measure."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, Int8, PRNGKeyArray, PyTree, UInt32

from fermiq_jax.common.arrays import Numbers, Scalar
from fermiq_jax.simulate.couplings import Couplings
from fermiq_jax.simulate.determinant import native, sweep
from fermiq_jax.simulate.determinant.lines import line_move
from fermiq_jax.simulate.determinant.slices import Slices, at_potential
from fermiq_jax.simulate.determinant.sweep import Chain, Fields, Seen, bridge_link
from fermiq_jax.simulate.estimators.selection import Estimators
from fermiq_jax.simulate.jackknife import Sums
from fermiq_jax.simulate.points import Point

MOST_SWEEPS = 16
SLOW_MODES = 5
# Where nearly every flip would be accepted, the field would only change its sign at each sweep.
_PROPOSED = 0.9


class Round(eqx.Module):
    """What the groups share. Sweep `first` + i has the random numbers of that number.

    `particles` is set where the density is fixed. Each sum then comes with its slope in μ.
    `stagger` is the lowest eigenvector of the `adjacency` matrix: on two sublattices, the Néel
    pattern. Each sweep begins with so many moves of `lines`.
    """

    slices: Slices
    couplings: Couplings
    estimators: Estimators
    key: UInt32[Numbers, "2"]
    edges: Int[Numbers, "points+1"]
    bridge: Float[Numbers, "spins 2"]
    first: Int[Numbers, ""]
    sweeps: Int[Numbers, ""]
    particles: Scalar | None
    adjacency: Float[Numbers, "sites sites"]
    stagger: Float[Numbers, "sites"]
    blocks: int = eqx.field(static=True)
    build: str = eqx.field(static=True)
    lines: int = eqx.field(static=True)


class Group(NamedTuple):
    """Its number, the field of each of its chains, and how many of the round's sweeps count.

    `tilts` are Δτ times a further chemical potential for each spin, with which chains start apart.
    """

    number: Int[Numbers, ""]
    fields: Int8[Numbers, "copies capacity sites"]
    counted: Int[Numbers, ""]
    tilts: Float[Numbers, "2"]


class Found(NamedTuple):
    """`slow` holds the field's slow modes after each sweep, and then Tr G of each spin."""

    fields: Int8[Numbers, "copies capacity sites"]
    sums: Sums
    slow: Float[Numbers, "sweeps modes"]
    log_drift: Scalar


def advance(shared: Round, group: Group) -> Found:
    """The round, with the sums of the estimators."""

    def measure(chains: Chain, seen: Seen) -> Sums:
        each = functools.partial(_for_every_point, seen.greens)
        weights = seen.phases / each(functools.partial(bridge_link, shared.bridge))
        return sums_at(shared, each(shared.slices.point), weights, shared.couplings)

    found = walk(shared, group, measure)
    return found._replace(sums=condensed(shared, found.sums))


def condensed(shared: Round, sums: Sums) -> Sums:
    """As the host keeps them."""
    values = {name: shared.estimators.condensed(own) for name, own in sums.values.items()}
    return sums._replace(values=values)


def sums_at(
    shared: Round, points: Point, weights: Inexact[Array, "copies count"], couplings: Couplings
) -> Sums:
    """Over the points of one sweep, which count as one sample for each chain."""
    weights = weights / weights.shape[1]

    def plain(points: Point, weights: Array, couplings: Couplings) -> PyTree:
        return shared.estimators.weighted_sums(points, weights, couplings)

    if shared.particles is None:
        return Sums(weights.sum().real, {"plain": plain(points, weights, couplings)})
    # A change of μ multiplies each Gaussian operator by exp(β δμ N).
    n = points.normal
    excess = jnp.trace(n, axis1=-2, axis2=-1).sum(axis=-1) - shared.particles

    def moved(change: Array) -> PyTree:
        exponent = couplings.beta * change  # type: ignore[operator]
        shifted = dataclasses.replace(points, normal=n + exponent * (n - n @ n))
        return plain(shifted, weights * (1 + exponent * excess), at_potential(couplings, change))

    values, slopes = jax.jvp(moved, (0.0,), (1.0,))
    return Sums(weights.sum().real, {"plain": values, "slope": slopes})


def walk(shared: Round, group: Group, measure: Callable[[Chain, Seen], PyTree]) -> Found:
    """The sweeps, and the sum of any `measure` of the chains after each. They have a first axis."""
    slices = shared.slices.tilted(group.tilts)
    start: Callable[..., Chain] = sweep.start
    one_sweep: Callable[..., tuple[Chain, Seen]] = sweep.sweep
    if shared.build:
        start = functools.partial(native.start, shared.build)
        one_sweep = functools.partial(native.sweep, shared.build)
    root = jax.random.wrap_key_data(jnp.asarray(shared.key), impl="threefry2x32")
    key = jax.random.fold_in(root, group.number)

    def chain_of(fields: Fields, edges: Array) -> Chain:
        return start(slices, fields, edges, shared.blocks)

    def with_lines_moved(chain: Chain, keys: PRNGKeyArray) -> Chain:
        def move(chain: Chain, key: PRNGKeyArray) -> tuple[Chain, None]:
            return line_move(key, chain, chain_of, slices, shared.bridge, shared.adjacency), None

        return lax.scan(move, chain, keys)[0]

    def swept(count: Array, chains: Chain) -> tuple[Chain, Seen]:
        own = jax.random.fold_in(key, shared.first + count)
        if shared.lines:
            own, of_lines = jax.random.split(own)
            keys = jax.random.split(of_lines, (len(chains.fields), shared.lines))
            chains = _each_copy(with_lines_moved, chains, keys)
        uniform = (
            jax.random.uniform(own, chains.fields.shape, jnp.float32).astype(float) / _PROPOSED
        )
        factors = jnp.exp(-2 * slices.offsets.real)
        factors = jnp.where(chains.fields > 0, factors, 1 / factors)
        thresholds = jnp.where(uniform < 1, uniform * factors, jnp.inf)
        return _each_copy(lambda *own: one_sweep(slices, *own, shared.bridge), chains, thresholds)

    def one(count: Array, carry: tuple[Chain, Found]) -> tuple[Chain, Found]:
        chains, seen = swept(count, carry[0])
        _, sums, slow, log_drift = carry[1]
        counts = count < group.counted
        sums = jax.tree.map(lambda a, b: a + jnp.where(counts, b, 0), sums, measure(chains, seen))
        traces = jnp.trace(seen.greens[0, -1], axis1=1, axis2=2).real
        modes = jnp.append(_slow_modes(shared, chains.fields[0]), traces[np.array([0, -1])])
        slow = jnp.asarray(slow).at[count].set(modes)
        log_drift += jnp.log(seen.drifts + 1e-30).mean() / shared.sweeps
        return chains, Found(group.fields, sums, slow, log_drift)

    fields = group.fields.astype(float)
    chains = _each_copy(lambda own: chain_of(own, jnp.asarray(shared.edges)), fields)
    swept = jax.jit(swept)
    measure = jax.jit(measure)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, *jax.eval_shape(swept, 0, chains)))
    blank = Found(group.fields, empty, jnp.zeros((MOST_SWEEPS, SLOW_MODES)), jnp.zeros(()))
    chains, found = lax.fori_loop(0, shared.sweeps, one, (chains, blank))
    return found._replace(fields=chains.fields.astype(jnp.int8))


def _each_copy(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    if len(jax.tree.leaves(trees)[0]) > 1:
        return lax.map(lambda own: function(*own), trees)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], trees)))


def _for_every_point(greens: Array, function: Callable[[Array], PyTree]) -> PyTree:
    return jax.vmap(jax.vmap(function))(greens)


def _slow_modes(shared: Round, fields: Float[Array, "capacity sites"]) -> Float[Array, "3"]:
    """The field's mean over the time follows the local moments, which are the last to settle."""
    slices = shared.edges[-1]
    m = (jnp.arange(len(fields)) < slices) @ fields / slices * (shared.slices.couplings[0] != 0)
    return jnp.stack([m @ m, m @ shared.adjacency @ m, (m @ shared.stagger) ** 2])
