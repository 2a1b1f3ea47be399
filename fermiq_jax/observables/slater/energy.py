"""⟨H⟩ in the Slater space: its estimates of the two RDMs, contracted with h and V for each draw.

Those estimates are of first and second degree in the drawn determinant's one-body density matrix
(Low, arXiv:2208.08964). So the energy of a draw is a quadratic form in that matrix, and no 2-RDM is
stored.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from fermiq_jax.common.arrays import (
    Numbers,
    Scalar,
    added_at,
    einsum,
    matmul,
    namespace,
    on_host_if_known,
)
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.energy import Energy
from fermiq_jax.observables.slater.projectors import OnProjectors
from fermiq_jax.operators.hamiltonians import Hamiltonian, split_hamiltonian
from fermiq_jax.operators.terms import Indices, Terms
from fermiq_jax.spaces.slater import SlaterSpace


class SlaterEnergy(OnProjectors):
    """A quadratic form in the packed T. Terms that change a species' number have no mean here."""

    name = Energy.name
    exact = staticmethod(Energy.exact)
    constant: Scalar
    offset: Scalar
    linear: Float[Numbers, "entries"]
    quadratic: Float[Numbers, "entries entries"] | None
    # A sparse interaction adds Σ c T_a T_b over these pairs of places (a, b).
    pairs: Indices = eqx.field(static=True)
    coefficients: Inexact[Numbers, "pairs"]

    def __init__(self, space: SlaterSpace, hamiltonian: Hamiltonian) -> None:
        self.space = space
        one_body, v, terms = split_hamiltonian(hamiltonian, space.modes)
        h, constant = map(on_host_if_known, (one_body.h, one_body.constant))
        p, s = np.nonzero(self.same_spin)
        offset = 0 * constant
        self.quadratic = None
        p, s = (index[np.argsort(self.places[p, s])] for index in (p, s))

        def on_packed(c: Numbers) -> Numbers:
            # Σ c_a T_a, with T = (R + Rᵀ) / 2 + i (R − Rᵀ) / 2.
            return (c * (1 + 1j) + c[self.places[s, p]] * (1 - 1j)) / 2

        slope = (space.orbitals + 1) * h[p, s]
        constant = constant + (h.diagonal().real * self.fillings).sum()
        if v is not None:
            form = 2 * on_host_if_known(v)[p[:, None], p, s, s[:, None]]
            diagonal = 1.0 * (p == s)
            both, one, neither, mixed = (form * f[np.ix_(p, p)] for f in self.pair_factors)
            self.quadratic = on_packed(on_packed(both).T).real
            slope = slope + 2 * einsum("ab,b->a", one, diagonal)
            offset, shift = (
                einsum("a,ab,b->", diagonal, f, diagonal).real for f in (neither, mixed)
            )
            constant = constant + shift
        self.pairs = Indices(np.zeros((2, 0)))
        self.coefficients = np.zeros(0)
        if terms is not None:
            extra, neither, mixed = self._take_terms(terms)
            slope, offset, constant = slope + extra, offset + neither, constant + mixed
        self.constant, self.offset = (namespace(a).asarray(a) for a in (constant, offset))
        self.linear = on_packed(slope).real

    def _take_terms(self, terms: Terms) -> tuple[Numbers, Scalar, Scalar]:
        """Keep their part in T T, and return the slope, the offset and the constant.

        By `PairFactors`, each product a†_p a†_q a_r a_s gives F[ps, qr] − F[pr, qs].
        """
        rows = np.tile(np.flatnonzero(terms.conserving), 2)
        p, q, r, s = terms.codes[rows].T // 4
        direct = np.arange(len(rows)) < len(rows) / 2
        r, s = np.where(direct, r, s), np.where(direct, s, r)
        kept = self.same_spin[p, s] & self.same_spin[q, r]
        p, q, r, s = p[kept], q[kept], r[kept], s[kept]
        c = terms.coefficients[rows[kept]] * np.where(direct[kept], 1, -1)
        both, one, neither, mixed = self.pair_factors
        a, b = self.places[p, s], self.places[q, r]
        self.pairs = Indices(np.stack([a, b]))
        self.coefficients = c * both[p, q]
        size = int(self.same_spin.sum())
        slope = added_at(size, a, c * one[p, q] * (q == r))
        slope = slope + added_at(size, b, c * one[q, p] * (p == s))
        diagonal = c.real * (p == s) * (q == r)
        return slope, (diagonal * neither[p, q]).sum(), (diagonal * mixed[p, q]).sum()

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        t = self.packed(sample.x, tile)
        energy = matmul(self.linear, t) + self.offset
        if len(self.coefficients):
            energy = energy + self._of_the_pairs(t)
        if self.quadratic is None:
            return energy
        return energy + matmul(jnp.ones(len(t)), t * matmul(self.quadratic, t))

    def _of_the_pairs(self, t: Float[Array, "entries lanes"]) -> Float[Array, "lanes"]:
        size = self.space.orbitals
        mirror = np.arange(len(t)).reshape(-1, size, size).swapaxes(1, 2).ravel()
        (u, v), (x, y) = ((t[place], t[mirror[place]]) for place in self.pairs.array)
        # With T_a = ((u + v) + i (u − v)) / 2, and T_b the same in x and y.
        energy = matmul(self.coefficients.real, u * y + v * x) / 2
        if not jnp.iscomplexobj(self.coefficients):
            return energy
        return energy - matmul(self.coefficients.imag, u * x - v * y) / 2

    finish = Energy.finish
