"""Majorana operators acting on Jordan-Wigner vectors, mode 0 the most significant bit.

A tile of complex vectors is held as (2, 2^M, lanes): real parts, then imaginary parts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from fermiq_jax.common.arrays import total
from fermiq_jax.kernels.matrices.subsets import bit_sign, toggle
from fermiq_jax.kernels.tile import Tile

Vectors = Float[Array, "2 states lanes"]


class Pauli(NamedTuple):
    """The operator |b⟩ → i^power (−1)^{|b & signs|} |b ^ flips⟩."""

    flips: Int[Array, "*batch"]
    signs: Int[Array, "*batch"]
    power: Int[Array, "*batch"]

    @classmethod
    def majorana(cls, index: Array | int, modes: int) -> "Pauli":
        second = jnp.asarray(index >= modes, jnp.int32)
        bit = jnp.int32(1) << (modes - 1 - jnp.asarray(index % modes, jnp.int32))
        return cls(bit, (2**modes - 2 * bit) | second * bit, 3 * second)

    def times(self, right: "Pauli") -> "Pauli":
        crossings = lax.population_count(self.signs & right.flips)
        power = self.power + right.power + 2 * crossings
        return Pauli(self.flips ^ right.flips, self.signs ^ right.signs, power % 4)

    @property
    def phase(self) -> Complex[Array, "*batch"]:
        return jnp.array([1, 1j, -1, -1j])[self.power % 4]


def hermitian_strings(indices: Int[Array, "count size"], modes: int) -> Pauli:
    """i^r γ_S for each row S, of size 2r."""
    zero = jnp.zeros(len(indices), jnp.int32)
    string = Pauli(zero, zero, zero + indices.shape[1] // 2)
    for column in indices.T:
        string = string.times(Pauli.majorana(column, modes))
    return string


def all_strings(modes: int) -> tuple[Pauli, Int[Array, "subsets"]]:
    """i^⌊|S|/2⌋ γ_S for every subset S in the order of `subsets`, and whether |S| is even."""
    # XLA would otherwise spend seconds on folding the table into a constant.
    string = Pauli(*(lax.optimization_barrier(jnp.zeros(1, jnp.int32)),) * 3)
    for index in reversed(range(2 * modes)):
        longer = Pauli.majorana(index, modes).times(string)
        string = Pauli(*(jnp.concatenate(pair) for pair in zip(string, longer, strict=True)))
    size = lax.population_count(lax.iota(jnp.int32, 4**modes))
    return string._replace(power=string.power + size // 2), 1 - size % 2


def walsh(a: Inexact[Array, "states columns"]) -> Inexact[Array, "states columns"]:
    """Σ_b (−1)^{|b & s|} a[b], along the first axis."""

    def butterfly(_: int, a: Array) -> Array:
        low, high = jnp.split(a, 2)
        return jnp.stack([low + high, low - high], axis=1).reshape(a.shape)

    return lax.fori_loop(0, len(a).bit_length() - 1, butterfly, a)


def split_parts(psi: Inexact[Array, "*shape"]) -> Float[Array, "2 *shape"]:
    """Real and imaginary parts, on a new first axis."""
    return jnp.stack([psi.real, psi.imag])


def apply_linear(tile: Tile, v: Float[Array, "n lanes"], psi: Vectors) -> Vectors:
    """Σ_p v_p γ_p ψ. For a unit v it is unitary, and reflects the Majoranas along v."""
    modes = len(v) // 2

    def apply(v: Array, psi: Array) -> Array:
        state = jnp.arange(2**modes, dtype=np.int32)[:, None]
        signs_of_i = np.array([-1, 1], psi.dtype)[:, None, None]
        terms = []
        for j in range(modes):
            moved = toggle(psi.reshape(2 ** (modes + 1), -1), j + 1).reshape(psi.shape)
            before, through = (bit_sign(state >> modes - j - d, psi.dtype) for d in (0, 1))
            terms.append(before * moved * v[j] + signs_of_i * through * moved[::-1] * v[modes + j])
        return total(terms)

    return tile.stage(apply, v, psi)


def apply_pauli(string: Pauli, psi: Vectors) -> Vectors:
    """One string on every lane's vector."""
    source = lax.iota(jnp.int32, psi.shape[1]) ^ string.flips
    sign = bit_sign(source & string.signs, psi.dtype)[:, None]
    real = sign * psi[0, source]
    imaginary = sign * psi[1, source]
    c, s = (jnp.array(part, psi.dtype)[string.power % 4] for part in ([1, 0, -1, 0], [0, 1, 0, -1]))
    return jnp.stack([c * real - s * imaginary, s * real + c * imaginary])


def inner(a: Vectors, b: Vectors) -> Float[Array, "lanes"]:
    """Re⟨a|b⟩, summed pairwise."""
    terms = a[0] * b[0] + a[1] * b[1]
    while len(terms) > 1:
        terms = total(jnp.split(terms, min(len(terms), 8)))
    return terms[0]
