"""⟨H⟩ in the Slater space: its estimates of the two RDMs, contracted with h and V for each draw."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fermiq_jax.common.arrays import Numbers, Scalar, einsum, matmul, namespace, on_host_if_known
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.energy import Energy
from fermiq_jax.observables.slater.projectors import OnProjectors
from fermiq_jax.operators.hamiltonians import Hamiltonian, split_hamiltonian
from fermiq_jax.spaces.slater import SlaterSpace


class SlaterEnergy(OnProjectors):
    """A quadratic form in the packed T. Terms that change a species' number have no mean here."""

    name = Energy.name
    exact = staticmethod(Energy.exact)
    constant: Scalar
    offset: Scalar
    linear: Float[Numbers, "entries"]
    quadratic: Float[Numbers, "entries entries"] | None

    def __init__(self, space: SlaterSpace, hamiltonian: Hamiltonian) -> None:
        self.space = space
        one_body, v = split_hamiltonian(hamiltonian, space.modes)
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
            both, one, neither, hot = (form * f[np.ix_(p, p)] for f in self.pair_factors)
            self.quadratic = on_packed(on_packed(both).T).real
            slope = slope + 2 * einsum("ab,b->a", one, diagonal)
            offset, shift = (einsum("a,ab,b->", diagonal, f, diagonal).real for f in (neither, hot))
            constant = constant + shift
        self.constant, self.offset = (namespace(a).asarray(a) for a in (constant, offset))
        self.linear = on_packed(slope).real

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        t = self.packed(sample.x, tile)
        energy = matmul(self.linear, t) + self.offset
        if self.quadratic is None:
            return energy
        return energy + matmul(jnp.ones(len(t)), t * matmul(self.quadratic, t))

    finish = Energy.finish
