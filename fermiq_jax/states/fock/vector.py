"""Pure states, given by their amplitudes.

The weight of a point is w(X) = 2^M ⟨ψ| Λ(X) |ψ⟩. On a few modes it is summed over all the Majorana
strings. On more, ψ is reflected into the frame of X, which costs about M² 2^M.
"""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.polynomial import chebyshev

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import (
    ArrayLike,
    Numbers,
    changed,
    concrete,
    is_traced,
    matmul,
    namespace,
    on_host_if_known,
    to_device,
    unchecked,
)
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.matrices.subsets import bit_sign
from fermiq_jax.kernels.tile import map_matrices
from fermiq_jax.kernels.vectors.fock import Pauli, hermitian_strings
from fermiq_jax.operators.strings import spread_rdm
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.fock.base import PARITY_WARNING, FockState, string_traces
from fermiq_jax.states.fock.density import DensityMatrix
from fermiq_jax.states.fock.expansion import coefficients_of, odd_states
from fermiq_jax.states.fock.kernels import VectorSampler, vector_weight
from fermiq_jax.states.fock.orders import fock_order, qubit_array
from fermiq_jax.states.fock.partial_trace import as_columns, split_basis, traced
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.slater.in_sector import VectorsOnSlater, vectors_within
from fermiq_jax.states.state import (
    QSampler,
    State,
    Weigher,
    expansion_weigher,
)

if TYPE_CHECKING:
    from fermiq_jax.dynamics.motion import Evolution

_LARGEST_BY_EXPANSION = 6


class StateVector(FockState):
    """ρ = |ψ⟩⟨ψ| on up to 20 modes. Q cannot see coherence between the parities.

    Args:
        psi: Normalised amplitudes in the Jordan-Wigner basis, (2^M,).
        order: "openfermion", where mode 0 is the most significant bit, or "qiskit", the reverse.
        spin_order: "interleaved", or "blocked" if all the up modes come first, as in Qiskit Nature
            and ffsim. They are then interleaved, with their fermionic signs.

    Raises:
        InputError: If the length is no power of two or too large, or the norm is not 1.

    >>> fq.StateVector([0, 0, 1, 0]).occupations.tolist()
    [1.0, 0.0]
    """

    amplitudes: Inexact[Array, "states"]

    def __init__(
        self, psi: ArrayLike, order: str = "openfermion", spin_order: str = "interleaved"
    ) -> None:
        psi = checks.numbers(qubit_array(psi, order), "psi", 1, 2**limits.VECTOR_MODES)
        psi = psi.reshape(-1) if psi.ndim == 2 and 1 in psi.shape else psi
        if psi.ndim != 1:
            raise InputError(f"psi must be one vector, not of shape {psi.shape}", "psi")
        modes = checks.modes_of_dimension(len(psi), limits.VECTOR_MODES, "psi")
        if (known := concrete(psi)) is not None:
            checks.require_unit(float(np.linalg.norm(known)), "the norm of psi", "psi")
            odd = odd_states(len(known))
            if min(np.linalg.norm(known[odd]), np.linalg.norm(known[~odd])) > 1e-6:
                warn(PARITY_WARNING)
        source, sign = fock_order(modes, order, spin_order)
        self.amplitudes = to_device(sign * psi[source] / (psi * psi.conj()).sum().real ** 0.5)

    @property
    def modes(self) -> int:
        """M."""
        return self.amplitudes.shape[-1].bit_length() - 1

    def smooth_weight(self, x: Array) -> Array:
        if self.modes <= _LARGEST_BY_EXPANSION:
            return super().smooth_weight(x)
        return _smooth_weight(self.amplitudes, x)

    def make_weigher(self, on_edge: bool) -> Weigher:
        psi = self.amplitudes
        if self.modes <= _LARGEST_BY_EXPANSION:
            return expansion_weigher(coefficients_of(jnp.outer(psi, psi.conj())))
        return Partial(vector_weight, psi)

    def make_sampler(self) -> QSampler:
        return VectorSampler(jnp.ones(1), self.amplitudes[None], None, self.modes)

    def majorana_moments(self, indices: Int[np.ndarray, "count size"]) -> Float[Array, "count"]:
        return _vector_moments(self.amplitudes, hermitian_strings(jnp.asarray(indices), self.modes))

    def rdm_of_order(self, order: int) -> Complex[Array, "..."]:
        if order != 2 or self.modes < 2:
            return super().rdm_of_order(order)
        return spread_rdm(_pair_gram(self.amplitudes).ravel() + 0j, self.modes, 2)

    def dense_matrix(self) -> Inexact[Array, "states states"]:
        limits.require(self.modes, limits.DENSITY_MODES, "the modes of a dense matrix")
        return jnp.outer(self.amplitudes, self.amplitudes.conj())

    def vacuum_column(self) -> Inexact[Array, "states"]:
        return self.amplitudes * self.amplitudes[0].conj()

    def fock_diagonal(self) -> tuple[np.ndarray, Array]:
        return np.arange(2**self.modes), (self.amplitudes * self.amplitudes.conj()).real

    def overlap_with(self, other: State, coherent: bool) -> Array | None:
        if not isinstance(other, StateVector):
            return None
        odd = odd_states(2**self.modes) & (not coherent)
        products = self.amplitudes.conj() * other.amplitudes
        parts = jnp.stack([jnp.sum(products * (odd == side)) for side in (False, True)])
        return jnp.sum(parts * parts.conj()).real

    def in_slater_space(self, space: SlaterSpace) -> State | None:
        psi = on_host_if_known(self.amplitudes)
        inside = vectors_within(space, psi[None], np.arange(len(psi)))
        return None if inside is None else VectorsOnSlater(self, space, to_device(inside))

    def reduced_to(self, kept: Int[np.ndarray, "kept"]) -> State:
        psi = on_host_if_known(self.amplitudes)
        own, rest, sign = split_basis(np.arange(len(psi)), self.modes, kept)
        shape = 2 ** len(kept), 2 ** (self.modes - len(kept))
        columns = as_columns(sign * psi, own, rest, shape)
        if len(kept) <= limits.DENSITY_MODES and len(kept) < self.modes:
            return DensityMatrix.in_sector(traced(columns), None, len(kept))
        # So many modes leave few states of the rest, and each of those leaves a vector.
        if isinstance(columns, jax.Array):
            return mixture_of_rows(columns.T)
        rows = columns.toarray().T
        return mixture_of_rows(rows[rows.any(axis=1)])

    def evolved_by(self, motion: "Evolution") -> State:
        motion.refuse_jumps("a state vector")
        if not motion.interacts and is_traced((self, motion.propagator)):
            return super().evolved_by(motion)
        return changed(self, amplitudes=to_device(motion.on_vector(self.amplitudes)))

    def draw_floats(self, weighing: bool) -> int:
        expanded = weighing and self.modes <= _LARGEST_BY_EXPANSION
        return max(4 * self.modes**2, 4**self.modes // 2 if expanded else 2 ** (self.modes + 1))

    def draw_work(self, weighing: bool) -> int:
        return self.draw_floats(weighing) * self.modes * (self.modes if weighing else 4)


def mixture_of_rows(rows: Inexact[Numbers, "count states"]) -> State:
    """ρ = Σ_k |ψ_k⟩⟨ψ_k|, for vectors that carry their own weights."""
    xp = namespace(rows)
    weights = (rows * rows.conj()).real.sum(axis=1)
    # A vector of no weight must still be a state.
    units = (
        xp.where(weights[:, None] > 0, rows, 1)
        / xp.where(weights > 0, weights, rows.shape[1])[:, None] ** 0.5
    )
    parts = [unchecked(StateVector, amplitudes=to_device(unit)) for unit in units]
    return parts[0] if len(parts) == 1 else Mixture(weights, parts)


@jax.jit
def _vector_moments(psi: Array, strings: Pauli) -> Array:
    basis = lax.iota(jnp.int32, len(psi))
    return string_traces(strings, basis, lambda flips: psi * psi[basis ^ flips].conj())


@jax.jit
def _pair_gram(psi: Array) -> Array:
    """⟨a_p† a_q† a_r a_s⟩ for p < q and r < s, from the overlaps of the vectors a_r a_s ψ."""
    modes = len(psi).bit_length() - 1
    first, second = (2 ** (modes - 1 - j).astype(np.int32) for j in np.triu_indices(modes, 1))
    pair = (first | second)[:, None]
    between = (first - 2 * second)[:, None]

    def add(gram: Array, states: Array) -> tuple[Array, None]:
        states = states[None]
        signed = bit_sign(states & between, psi.dtype) * psi[states | pair]
        lowered = jnp.where(states & pair == 0, signed, 0)
        return gram - matmul(lowered.conj(), lowered.T), None

    states = lax.iota(jnp.int32, len(psi)).reshape(-1, min(len(psi), 1024))
    return lax.scan(jax.checkpoint(add), jnp.zeros((len(pair),) * 2, psi.dtype), states)[0]


def _reflected_weight(psi: Array, x: Array) -> Array:
    return map_matrices(Partial(vector_weight, psi), x, 2 * len(psi))


@jax.custom_jvp
def _smooth_weight(psi: Array, x: Array) -> Array:
    return _reflected_weight(psi, x)


@functools.partial(_smooth_weight.defjvp, symbolic_zeros=True)
def _smooth_weight_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    """The reflections have no derivative at X = 0 or at pure X. But w is a polynomial of degree M
    along any line, so it can be interpolated from generic points near by."""
    psi, x = primals
    d_psi, d_x = tangents
    if isinstance(d_x, jax.custom_derivatives.SymbolicZero):
        return _smooth_weight(psi, x), jax.jvp(lambda p: _reflected_weight(p, x), (psi,), (d_psi,))[
            1
        ]
    n = x.shape[-1]
    line = np.random.default_rng(0).normal(size=(n, n)) / (4 * n)
    nodes = chebyshev.chebpts1(n // 4 * 2 + 2)
    shares = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1).T, _at_zero(len(nodes)))
    steps = (nodes[:, None, None] * (line - line.T)).astype(x.dtype)

    def interpolated(psi: Array, x: Array) -> Array:
        shifted = x[..., None, :, :] + steps.reshape((1,) * (x.ndim - 2) + steps.shape)
        return matmul(_reflected_weight(psi, shifted), shares.astype(x.dtype))

    if isinstance(d_psi, jax.custom_derivatives.SymbolicZero):
        return _smooth_weight(psi, x), jax.jvp(lambda x: interpolated(psi, x), (x,), (d_x,))[1]
    return _smooth_weight(psi, x), jax.jvp(interpolated, primals, tangents)[1]


def _at_zero(terms: int) -> np.ndarray:
    return chebyshev.chebvander(0.0, terms - 1)[0]
