"""One sweep of determinant Monte Carlo, in JAX: a Metropolis step at every site of every slice.

G = (I + B_l … B_1 B_L … B_l+1)⁻¹ is carried from slice to slice, and made afresh after each block
of slices. Flipping the field of site i multiplies its factor by 1 + Δ. The determinant then changes
by r = 1 − Δ (G − I)_ii, and G gains (Δ / r) G[:, i] (G − I)[i, :].

B† is the slice of the same real field, or of the opposite imaginary one. So that field, reversed in
time, has the conjugate weight. A sweep ends by passing to it, and the products that it built on its
left serve the next on its right.

Near a zero of a determinant G is huge, and two-body values have no variance (Shi and Zhang, arXiv
1511.04084). So the chain samples |weight| · F, and each point counts 1 / F. This *bridge link* is
F = Π_spins √(1 + ((Tr G − centre) / width)²). It grows as 1 / |det| at each simple zero, and it is
the same at every slice, since all the G of one field are similar matrices.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PyTree

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.simulate.determinant.factored import Factors, Matrix, green
from fermiq_jax.simulate.determinant.slices import HALF, HALF_BACK, WHOLE, Slices
from fermiq_jax.simulate.kronecker import kronecker_product

Fields = Float[Array, "capacity sites"]
Greens = Inexact[Array, "spins sites sites"]
# For each spin the centre, and 1 / width.
Bridge = Float[Numbers, "spins 2"]

# Up to so many sites, one dense product is quicker than the two of a Kronecker product.
_MOST_DENSE_SITES = 100


class Chain(NamedTuple):
    """A field, and what follows from it.

    `edges` rise from 0 to the number of slices, and any later rows of `fields` are idle. Each edge
    but the first gives a point, and they fall evenly into blocks. `rights` holds for each block the
    factors of (all the later blocks)†. `greens` and the weight's `phase` are those at time 0.
    `log_size` is ln |det| of the first spin that is held, plus that of the last.
    """

    fields: Fields
    edges: Int[Array, "points+1"]
    rights: PyTree
    greens: Greens
    phase: Inexact[Array, ""]
    log_size: Float[Array, ""]


class Seen(NamedTuple):
    """The points of one sweep, and how far rounding had moved G at the end of each block."""

    greens: Inexact[Array, "points spins sites sites"]
    phases: Inexact[Array, "points"]
    drifts: Float[Array, "blocks spins"]


def bridge_link(bridge: Bridge, greens: Greens) -> Float[Array, ""]:
    """F."""
    squares = 1 + abs(_excess(bridge, greens)) ** 2
    return jnp.sqrt(squares[0] * squares[-1])


def start(slices: Slices, fields: Fields, edges: Array, blocks: int) -> Chain:
    """The chain of a field."""

    def of_spin(spin: Array) -> PyTree:
        rights, whole = stack_of_rights(slices, spin, fields, block_edges(edges, blocks))
        return rights, green(_identity(slices), whole)

    rights, (greens, logs, phases) = _each_spin(slices, of_spin)
    rights = jax.tree.map(lambda a: a.swapaxes(0, 1), rights)
    return Chain(fields, edges, rights, greens, _both(slices, phases), logs[0] + logs[-1])


def sweep(slices: Slices, chain: Chain, thresholds: Fields, bridge: Bridge) -> tuple[Chain, Seen]:
    """A flip is accepted if its threshold is below |ratio of determinants| · F′ / F."""
    blocks = len(chain.rights.q)

    def one_slice(place: Array, carry: PyTree, first: Array) -> PyTree:
        fields, greens, phase = carry
        greens = _wrapped(slices, greens, jnp.where(place == first, HALF, WHOLE), fields[place])
        greens, field, change = _flip(slices, greens, fields[place], thresholds[place], bridge)
        return fields.at[place].set(field), greens, phase * change

    def to_next_point(carry: PyTree, ends: Array) -> PyTree:
        first, last = ends
        fields, greens, phase = lax.fori_loop(
            first, last, lambda place, carry: one_slice(place, carry, first), carry
        )
        greens = jnp.where(last > first, _wrapped(slices, greens, HALF, None), greens)
        return (fields, greens, phase), (greens, phase)

    def one_block(carry: PyTree, block: PyTree) -> PyTree:
        *walker, lefts = carry
        ends, rights = block
        (fields, carried, _), (greens, phases) = lax.scan(to_next_point, tuple(walker), ends)

        def refreshed(spin: Array) -> PyTree:
            left, right = jax.tree.map(lambda a: a[spin], (lefts, rights))
            longer = left.extended(
                propagated(slices, spin, left.q, fields, ends[0, 0], ends[-1, 1])
            )
            return longer, green(longer, right)

        longer, (fresh, logs, fresh_phases) = _each_spin(slices, refreshed)
        phase = _both(slices, fresh_phases)
        drifts = abs(carried - fresh).max((1, 2)) / jnp.maximum(abs(fresh).max((1, 2)), 1)
        seen = Seen(greens.at[-1].set(fresh), phases.at[-1].set(phase), drifts)
        return (fields, fresh, phase, longer), (lefts, seen, logs[0] + logs[-1])

    ends = jnp.stack([chain.edges[:-1], chain.edges[1:]], axis=1).reshape(blocks, -1, 2)
    first = chain.fields, chain.greens, chain.phase, _each_spin(slices, lambda _: _identity(slices))
    (fields, *_), (lefts, seen, logs) = lax.scan(one_block, first, (ends, chain.rights))
    seen = Seen(seen.greens.reshape(-1, *chain.greens.shape), seen.phases.ravel(), seen.drifts)
    rights = jax.tree.map(lambda a: a[::-1], lefts)
    return reversed_chain(slices, fields, chain.edges, rights, seen, logs[-1]), seen


def reversed_chain(
    slices: Slices, fields: Fields, edges: Array, rights: PyTree, seen: Seen, log_size: Array
) -> Chain:
    """The chain that starts where a sweep has ended."""
    rows = (edges[-1] - 1 - jnp.arange(len(fields))) % len(fields)
    greens, phase = seen.greens[-1].conj().mT, seen.phases[-1].conj()
    fields = slices.conjugating * fields[rows]
    return Chain(fields, edges[-1] - edges[::-1], rights, greens, phase, log_size)


def _both(slices: Slices, phases: Inexact[Array, "spins"]) -> Inexact[Array, ""]:
    return slices.phase_of_weight(phases[0] * phases[-1])


def block_edges(edges: Array, blocks: int) -> Int[Array, "blocks 2"]:
    """The first slice of each block, and the one after its last."""
    own = edges[:: (len(edges) - 1) // blocks]
    return jnp.stack([own[:-1], own[1:]], axis=1)


def stack_of_rights(
    slices: Slices, spin: Array, fields: Fields, ends: Array, longest: int | None = None
) -> tuple[Factors, Factors]:
    """For each block the factors of (all the later blocks)†, and those of the whole product's."""

    def extend(later: Factors, own: Array) -> tuple[Factors, Factors]:
        x = propagated(slices, spin, later.q, fields, own[0], own[1], True, longest)
        return later.extended(x), later

    whole, rights = lax.scan(extend, _identity(slices), ends, reverse=True)
    return rights, whole


def propagated(
    slices: Slices,
    spin: Array,
    q: Matrix,
    fields: Fields,
    first: Array,
    last: Array,
    backwards: bool = False,
    longest: int | None = None,
) -> Matrix:
    """B_last−1 … B_first Q, or the adjoints `backwards`. A derivative needs `longest`."""

    def apply(count: Array, x: Matrix) -> Matrix:
        field = (
            slices.conjugating * fields[last - 1 - count] if backwards else fields[first + count]
        )
        return jnp.exp(slices.couplings[spin] * field)[:, None] * _hop(slices, spin, WHOLE, x)

    def apply_if_due(count: Array, x: Matrix) -> Matrix:
        return jnp.where(count < last - first, apply(count, x), x)

    x = _hop(slices, spin, HALF_BACK, q)
    if longest is None:
        return _hop(slices, spin, HALF, lax.fori_loop(0, last - first, apply, x))
    return _hop(slices, spin, HALF, lax.fori_loop(0, longest, apply_if_due, x))


def _identity(slices: Slices) -> Factors:
    return Factors.identity(slices.sites, slices.x.dtype)


def _each_spin(slices: Slices, function: Callable[[Array], PyTree]) -> PyTree:
    # One at a time, since batches of LAPACK calls may deadlock.
    return lax.map(function, jnp.arange(slices.spins))


def with_dense_hops(slices: Slices) -> Slices:
    """For a small lattice, with y ⊗ x written out."""
    if slices.sites > _MOST_DENSE_SITES:
        return slices
    x = kronecker_product(slices.y, slices.x)
    return dataclasses.replace(slices, x=x, y=np.ones_like(x[..., :1, :1]))


def _hop(slices: Slices, spin: Array | int, hop: Array | int, m: Matrix) -> Matrix:
    x, y = slices.x[spin, hop], slices.y[spin, hop]
    if len(y) == 1:
        return x @ m
    rows = (y @ m.reshape(len(y), -1)).reshape(len(y), len(x), -1)
    return (jnp.broadcast_to(x, (len(y), *x.shape)) @ rows).reshape(m.shape)


def _wrapped(slices: Slices, greens: Greens, hop: Array | int, field: Array | None) -> Greens:
    """B G B⁻¹, for B = exp(±λ field) · hop."""

    def of_spin(spin: int) -> Matrix:
        moved = _hop(slices, spin, hop, greens[spin])
        if slices.y.shape[-1] == 1:
            return moved @ slices.x[spin, hop + HALF_BACK]
        return _hop(slices, spin, hop + HALF_BACK, moved.conj().T).conj().T

    moved = jnp.stack([of_spin(spin) for spin in range(slices.spins)])
    if field is None:
        return moved
    scales = jnp.exp(slices.couplings * field)
    return moved * scales[:, :, None] * (1 / scales)[:, None, :]


def _excess(bridge: Bridge, greens: Greens) -> Inexact[Array, "spins"]:
    return (jnp.diagonal(greens, axis1=1, axis2=2).sum(axis=1) - bridge[:, 0]) * bridge[:, 1]


def _flip(
    slices: Slices, greens: Greens, field: Array, thresholds: Array, bridge: Bridge
) -> tuple[Greens, Array, Inexact[Array, ""]]:
    """Metropolis over one slice. It also gives the change of the weight's phase.

    A group c of sites needs only G − I and G² − G on c, for the ratios and for Tr G. Elimination on
    the accepted sites leaves the K of Woodbury's formula in place: G += G[:, c] K (G − I)[c, :].
    """
    sites = slices.sites
    size = min(sites, 8 if sites <= _MOST_DENSE_SITES else 16)
    unit = jnp.eye(size, dtype=greens.dtype)
    changes = jnp.expm1(-2 * slices.couplings * field)

    def one_site(carry: PyTree, site: PyTree) -> PyTree:
        (small, square), excess = carry
        i, change, threshold = site
        ratio = 1 - change * small[:, i, i]
        moved = ratio * excess + bridge[:, 1] * change * square[:, i, i]
        gain = (abs(ratio) ** 2 + abs(moved) ** 2) / (1 + abs(excess) ** 2)
        accept = threshold**2 < gain[0] * gain[-1]
        factor = jnp.where(accept, change / ratio, 0)[:, None, None]
        here = jnp.arange(size) == i
        column = factor * jnp.where(here, 1, small[:, :, i])[:, :, None]
        row = jnp.where(here, 1, small[:, i])[:, None]
        through = square[:, None, i] + factor * square[:, i, i, None, None] * row
        square += column * through + factor * square[:, :, i, None] * row
        small = jnp.where(here | here[:, None], 0, small) + column * row
        excess = jnp.where(accept, moved / ratio, excess)
        return (jnp.stack([small, square]), excess), (accept, jnp.where(accept, ratio, 1))

    def one_group(carry: PyTree, due: Array) -> PyTree:
        greens, field, excess, phases = carry
        # The last group may reach back over sites that have had their turn.
        first = jnp.minimum(due, sites - size)
        own = first + jnp.arange(size)
        columns = lax.dynamic_slice_in_dim(greens, first, size, 2)
        rows = lax.dynamic_slice_in_dim(greens, first, size, 1) - (own[:, None] == np.arange(sites))
        small = lax.dynamic_slice_in_dim(columns, first, size, 1) - unit
        each = jnp.arange(size), changes.T[own], jnp.where(own < due, jnp.inf, thresholds[own])
        ((kernel, _), excess), (accepted, ratios) = lax.scan(
            one_site, (jnp.stack([small, rows @ columns]), excess), each
        )
        # A rejected site has left its row and column empty at its turn, but not since.
        greens += columns @ (jnp.where(accepted & accepted[:, None], kernel, 0) @ rows)
        flipped = jnp.where(accepted, -1, 1) * lax.dynamic_slice_in_dim(field, first, size)
        field = lax.dynamic_update_slice_in_dim(field, flipped, first, 0)
        return (greens, field, excess, phases * jnp.sign(ratios).prod(axis=0)), None

    carry = greens, field, _excess(bridge, greens), jnp.ones(slices.spins, greens.dtype)
    (greens, field, _, phases), _ = lax.scan(one_group, carry, jnp.arange(0, sites, size))
    return greens, field, _both(slices, phases)
