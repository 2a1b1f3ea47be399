"""Exact expectation values, by Wick's theorem or in Fock space. No estimate reads them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fermiq_jax.kernels.arrays import concrete, is_traced
from fermiq_jax.operators.hamiltonians import Hamiltonian, known_majorana_matrix, split_hamiltonian
from fermiq_jax.operators.strings import check_rdm_size, checked_indices, parse_operators
from fermiq_jax.spaces.coordinates import pair_order
from fermiq_jax.states.state import State, modes_of


def majorana(state: State, indices: Any) -> Float[Array, "*batch"]:
    """⟨i^r γ_S⟩ for rows S of 2r distinct indices: (..., 2r) → (...).

    >>> float(fq.exact.majorana(fq.GaussianState.from_occupations([0.25]), [0, 1]))
    0.5
    """
    indices = checked_indices(indices, modes_of(state))
    return state._moments(indices.reshape(-1, indices.shape[-1])).real.reshape(indices.shape[:-1])


def correlation(state: State, operator: Any) -> Complex[Array, "*count"]:
    """⟨operator⟩, a scalar, or (K,) for a list. See `fq.estimate.correlation` for the forms.

    >>> float(fq.exact.correlation(fq.GaussianState.from_occupations([0.25]), "0^ 0").real)
    0.25
    """
    polynomial, many = parse_operators(operator, modes_of(state))
    values = polynomial.expectation(state._moments)
    return values if many else values[0]


def rdm(state: State, order: int = 2) -> Complex[Array, "..."]:
    """⟨a†_p1 … a†_pr a_q1 … a_qr⟩, with 2r axes of length M.

    >>> float(fq.exact.rdm(fq.GaussianState.from_occupations([1, 1]))[0, 1, 1, 0].real)
    1.0
    """
    check_rdm_size(modes_of(state), order)
    return state.normal if order == 1 else state._rdm(order)


def density_correlations(state: State) -> Float[Array, "m m"]:
    """⟨n_i n_j⟩, of shape (M, M).

    >>> fq.exact.density_correlations(fq.GaussianState.infinite_temperature(2)).tolist()
    [[0.5, 0.25], [0.25, 0.5]]
    """
    m, n = modes_of(state), state.occupations
    i, j = np.triu_indices(m, 1)
    if m == 1:
        return jnp.diag(n)
    both = (majorana(state, np.stack([i, m + i, j, m + j], axis=1)) - 1) / 4 + (n[i] + n[j]) / 2
    return jnp.diag(n).at[i, j].set(both).at[j, i].set(both)


def parity(state: State) -> Float[Array, ""]:
    """⟨(−1)^N⟩, a scalar.

    >>> float(fq.exact.parity(fq.GaussianState.from_occupations([1, 0])))
    -1.0
    """
    return majorana(state, pair_order(modes_of(state)))


def energy(state: State, hamiltonian: Hamiltonian) -> Float[Array, ""]:
    """⟨H⟩, a scalar.

    >>> full = fq.GaussianState.from_occupations([1])
    >>> float(fq.exact.energy(full, fq.QuadraticHamiltonian([[2]])))
    2.0
    """
    quadratic, two_body = split_hamiltonian(hamiltonian, modes_of(state))
    h: Any
    a: Any
    x: Any = state.covariance
    given = known_majorana_matrix(quadratic)
    if given is None or is_traced(x):
        h, a = quadratic.h, quadratic.majorana_matrix
    else:
        h, a, x = concrete(quadratic.h), given[0], concrete(x)
    # The two terms can cancel, so they meet in float64 where they are known.
    value = quadratic.constant + (h.trace().real / 2 - (a * x).sum() / 4)
    return value if two_body is None else value + jnp.sum(two_body * state._rdm(2)).real
