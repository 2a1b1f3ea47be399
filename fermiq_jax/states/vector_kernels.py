"""Weights and direct draws for state vectors, by reflections in Fock space."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from fermiq_jax.kernels.arrays import inverse_root, lanes_first, lanes_last
from fermiq_jax.kernels.fock import Pauli, Vectors, apply_linear, apply_pauli, inner, split_parts
from fermiq_jax.kernels.normal_form import tridiagonalise
from fermiq_jax.kernels.rotation import Reflections
from fermiq_jax.kernels.tile import Stream, Tile
from fermiq_jax.spaces.base_law import BaseLaw, paired_couplings
from fermiq_jax.spaces.coordinates import pair_order
from fermiq_jax.spaces.space import Points
from fermiq_jax.states.state import QSampler


def vector_weight(
    psi: Complex[Array, "states"], x: Float[Array, "n n lanes"], tile: Tile
) -> Float[Array, "lanes"]:
    """Reflect ψ to the frame where X is tridiagonal. There 2^M Λ is a sum over the matchings of
    a chain, and obeys a three-term recurrence."""
    modes = len(x) // 2
    vectors, couplings = jax.vmap(tridiagonalise, in_axes=-1, out_axes=-1)(x)
    start = jnp.broadcast_to(split_parts(psi).astype(x.dtype)[..., None], (2, len(psi), x.shape[2]))

    @jax.checkpoint
    def reflect(psi: Vectors, v: Array) -> tuple[Vectors, None]:
        return apply_linear(tile, v, psi), None

    def lengthen(chains: tuple[Vectors, Vectors], link: tuple[Array, Array]) -> tuple[tuple, None]:
        (shorter, longer), (p, coupling) = chains, link
        bond = Pauli.majorana(p, modes).times(Pauli.majorana(p + 1, modes))
        bond = bond._replace(turns=bond.turns + 1)
        return (longer, longer + coupling * tile.stage(apply_pauli, bond, shorter)), None

    rotated, _ = lax.scan(reflect, start, vectors * 0.5**0.5)
    links = lax.iota(jnp.int32, len(couplings)), couplings
    (_, result), _ = lax.scan(lengthen, (rotated, rotated), links)
    return inner(rotated, result)


class VectorSampler(QSampler):
    """A mixture of vectors, each given on the basis states in `basis`, or on all of them."""

    probabilities: Float[Array, "count"]
    amplitudes: Complex[Array, "count support"]
    basis: Int[Array, "support"] | None
    modes: int = eqx.field(static=True)

    def draw(self, law: BaseLaw, tile: Tile) -> Points:
        n = 2 * self.modes
        zeta, log_det = law.eigenvalues(tile)
        reflections = Reflections.draw(tile, n, zeta.dtype)
        bits = self._read(tile, reflections.vectors(tile, np.arange(n, 1, -1), n))
        keep = tile.symmetric_uniform(Stream.SIGNS, self.modes) < zeta
        x = reflections.rotate(tile, paired_couplings(jnp.where(keep != bits, zeta, -zeta)))
        back = np.argsort(pair_order(self.modes))
        return Points(tile.stage(lambda x: x[back][:, back], x), log_det)

    def measure(self, rotations: Float[Array, "n n lanes"], tile: Tile) -> Bool[Array, "m lanes"]:
        order = pair_order(self.modes)
        o = lanes_first(rotations[order][:, order]).mT
        vectors, signs = jax.vmap(_factor_orthogonal, out_axes=-1)(o)
        return self._read(tile, vectors) != (signs[::2] * signs[1::2] < 0)

    def _read(self, tile: Tile, vectors: Float[Array, "n-1 n lanes"]) -> Bool[Array, "m lanes"]:
        """Measure after the given reflections, whose coordinates run mode by mode.

        Two reflections settle a mode. Measuring it at once halves the vector.
        """
        psi, bits = self._choose(tile, vectors.dtype), []
        thresholds = tile.uniform(Stream.MEASUREMENT, self.modes)
        for j in range(self.modes):
            active = 2 * j + np.argsort(pair_order(self.modes - j))
            pair = vectors[2 * j : 2 * j + 2, active] * 0.5**0.5
            psi, _ = lax.scan(lambda psi, v: (apply_linear(tile, v, psi), None), psi, pair)
            empty, full = jnp.split(psi, 2, axis=1)
            low, high = tile.stage(lambda a, b: (inner(a, a), inner(b, b)), empty, full)
            bits.append(thresholds[j] * (low + high) < high)
            scale = inverse_root(jnp.where(bits[-1], high, low))
            psi = jnp.where(bits[-1], full, empty) * scale
        return jnp.stack(bits)

    def _choose(self, tile: Tile, dtype: np.dtype) -> Vectors:
        chosen = lanes_last(self.amplitudes[choose_component(tile, self.probabilities)])
        psi = split_parts(chosen).astype(dtype)
        if self.basis is None:
            return psi
        return jnp.zeros((2, 2**self.modes, tile.lanes), dtype).at[:, self.basis].set(psi)


def choose_component(tile: Tile, probabilities: Float[Array, "count"]) -> Int[Array, "lanes"]:
    edges = jnp.cumsum(probabilities)
    u = tile.uniform(Stream.COMPONENT, 1)[0].astype(edges.dtype)
    return jnp.minimum(jnp.searchsorted(edges, u * edges[-1]), len(edges) - 1)


def _factor_orthogonal(o: Float[Array, "n n"]) -> tuple[Float[Array, "n-1 n"], Float[Array, "n"]]:
    """o = ∏ (I − v_i v_iᵀ) · diag(signs), where v_i starts at coordinate i."""
    index = jnp.arange(len(o))

    def reflect(o: Array, i: Array) -> tuple[Array, Array]:
        v = jnp.where(index >= i, o[:, i], 0) + jnp.where(index == i, jnp.copysign(1, o[i, i]), 0)
        v *= jnp.sqrt(2 / jnp.sum(v * v))
        return o - v[:, None] * jnp.sum(v[:, None] * o, axis=0), v

    diagonal, vectors = lax.scan(reflect, o, index[:-1])
    return vectors, jnp.diagonal(diagonal)
