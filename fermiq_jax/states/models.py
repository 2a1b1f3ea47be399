"""Model Hamiltonians. Their couplings may be traced, for `grad` and `vmap`."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from fermiq_jax import limits
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.arrays import as_inexact
from fermiq_jax.space.phase_space import whole_number
from fermiq_jax.states.hamiltonians import InteractingHamiltonian, QuadraticHamiltonian


def kitaev(
    sites: int,
    hopping: ArrayLike = 1.0,
    pairing: ArrayLike = 0.0,
    mu: ArrayLike = 0.0,
    periodic: bool = False,
) -> QuadraticHamiltonian:
    """H = Σ (−t a_j† a_j+1 + Δ a_j a_j+1 + h.c.) − μ Σ n_j, on M = `sites` modes.

    >>> fq.models.kitaev(2, hopping=1.0, pairing=0.5).delta.tolist()
    [[0.0, -0.5], [0.5, 0.0]]
    """
    sites = whole_number(sites, "sites")
    limits.require(sites, limits.MODES, "the number of sites", "sites")
    bonds = jnp.asarray(_bonds([sites], periodic))
    hops, pairs = -as_inexact(hopping) * bonds, -as_inexact(pairing).conj() * bonds
    return QuadraticHamiltonian(hops + hops.T.conj(), pairs - pairs.T, mu)


def bcs(energies: ArrayLike, gap: ArrayLike, mu: ArrayLike = 0.0) -> QuadraticHamiltonian:
    """H = Σ (ε_j − μ)(n_2j + n_2j+1) − Σ (Δ a_2j† a_2j+1† + h.c.).

    `energies` has shape (L,), for M = 2L modes. `gap` is one number, or (L,).

    >>> fq.models.bcs([-1.0, 1.0], gap=0.5).modes
    4
    """
    energies, gap = jnp.atleast_1d(as_inexact(energies)), as_inexact(gap)
    if energies.ndim != 1 or not energies.size or jnp.iscomplexobj(energies):
        raise InputError("energies must list one real number for each pair of modes", "energies")
    limits.require(2 * len(energies), limits.MODES, "the number of modes", "energies")
    if gap.shape not in ((), (1,), energies.shape):
        raise InputError(f"gap must be one number, or {len(energies)} of them", "gap")
    delta = jnp.kron(jnp.diag(jnp.broadcast_to(gap, energies.shape)), jnp.array([[0, -1], [1, 0]]))
    return QuadraticHamiltonian(jnp.diag(jnp.repeat(energies, 2)), delta, mu)


def hubbard(
    shape: int | Sequence[int],
    hopping: ArrayLike = 1.0,
    interaction: ArrayLike = 0.0,
    mu: ArrayLike = 0.0,
    periodic: bool = False,
) -> InteractingHamiltonian:
    """H = −t Σ (a†a + h.c.) + U Σ n↑ n↓ − μN, on a chain or a rectangle of the given shape.

    Site numbers run fastest along the first axis. A mode is 2·site + spin, with up first.

    >>> fq.models.hubbard([2, 2], interaction=4.0).modes
    8
    """
    sides = [whole_number(side, "shape") for side in np.atleast_1d(shape).tolist()]
    modes = 2 * math.prod(sides)
    limits.require(modes, limits.TWO_BODY_MODES, "the number of modes", "shape")
    bonds = _bonds(sides, periodic)
    on_site, up = np.zeros((modes,) * 4), np.arange(0, modes, 2)
    on_site[up, up + 1, up + 1, up] = 1
    h = -as_inexact(hopping) * np.kron(bonds + bonds.T, np.eye(2)) - as_inexact(mu) * np.eye(modes)
    return InteractingHamiltonian(h, as_inexact(interaction) * on_site)


def _bonds(sides: Sequence[int], periodic: bool) -> Float[np.ndarray, "sites sites"]:
    """1 from each site to its next neighbours. A periodic side of length 2 has one bond."""
    sites = np.arange(math.prod(sides)).reshape(sides, order="F")
    bonds = np.zeros((sites.size, sites.size))
    for axis, side in enumerate(sides):
        starts = np.arange(side if periodic and side > 2 else side - 1)
        bonds[sites.take(starts, axis), sites.take((starts + 1) % side, axis)] = 1
    return bonds
