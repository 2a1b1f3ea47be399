"""The energy. Each draw is reduced to one number, so the error bar is the energy's own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from fermiq_jax.engine.observable import Entries, Observable, inverse_factors
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.kernels.arrays import einsum, matmul
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.operators.hamiltonians import Hamiltonian, split_hamiltonian
from fermiq_jax.spaces.coordinates import correlation_parts
from fermiq_jax.spaces.phase_space import PhaseSpace


class Energy(Observable):
    """E = constant + linear · x + x · quadratic · x, where x lists the upper triangle of X."""

    constant: Float[Array, ""]
    linear: Float[Array, "entries"]
    quadratic: Float[Array, "entries entries"] | None

    def __init__(self, space: PhaseSpace, hamiltonian: Hamiltonian) -> None:
        one_body, two_body = split_hamiltonian(hamiltonian, space.modes)
        _, first, second = inverse_factors(space, 2).tolist()
        constant = one_body.constant + jnp.trace(one_body.h).real / 2
        linear = -one_body.majorana_matrix[np.triu_indices(2 * space.modes, 1)] / 2
        self.quadratic = None
        if two_body is not None:
            shift, slope, quadratic = _expand_two_body(two_body)
            constant, linear, self.quadratic = constant + shift, linear + slope, quadratic * second
        self.constant, self.linear = constant, linear * first

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        x = sample.x[np.triu_indices(len(sample.x), 1)]
        energy = matmul(self.linear, x)
        if self.quadratic is None:
            return energy
        return energy + matmul(jnp.ones(len(x)), x * matmul(self.quadratic, x))

    def finish(self, mean: Any, error: Any) -> Entries:
        return {"energy": (mean + self.constant, error)}


@jax.jit
def _expand_two_body(v: Inexact[Array, "m m m m"]) -> tuple[Array, Array, Array]:
    """Wick's theorem for an antisymmetrised V, by degree in X."""
    n = 2 * len(v)
    rows, columns = np.triu_indices(n, 1)
    upper = jnp.zeros((n, n, len(rows))).at[rows, columns, np.arange(len(rows))].set(1)
    a, b, c, d = correlation_parts(upper - upper.swapaxes(0, 1))
    normal, anomalous, v = jax.lax.complex(a, b), jax.lax.complex(c, d), v + 0j
    mean_field = jnp.trace(v, axis1=1, axis2=2)
    quadratic = 2 * einsum("pqrs,psx,qry->xy", v, normal, normal)
    quadratic += einsum("pqrs,qpx,rsy->xy", v, anomalous.conj(), anomalous)
    linear = 2 * einsum("ps,psx->x", mean_field, normal)
    return jnp.trace(mean_field).real / 2, linear.real, quadratic.real
