"""Averages over the Q-function of a state, or over stored draws of one."""

from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fermiq_jax.engine.estimate import Estimate, GreensFunction
from fermiq_jax.engine.evaluate import Source, evaluate, stored_draws
from fermiq_jax.engine.methods import WEIGHTED_METHODS
from fermiq_jax.observables.energy import Energy
from fermiq_jax.observables.entropy import Entropies, Norm
from fermiq_jax.observables.expectation import UserFunction
from fermiq_jax.observables.rdm import (
    DensityCorrelations,
    MajoranaStrings,
    Operators,
    Rdm2,
    TwoPoint,
    spread_estimate,
)
from fermiq_jax.operators.hamiltonians import Hamiltonian
from fermiq_jax.operators.strings import (
    check_rdm_size,
    checked_indices,
    parse_operators,
    rdm_polynomial,
)
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.state import State


def expectation(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: Source,
    f: Callable[[Float[Array, "n n"]], PyTree],
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """E_Q[f] = ∫ f Q dμ, for f from one X of shape (2M, 2M) to a pytree of arrays.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.expectation(key, space, state, lambda x: 7 * x[0, 2]).mean), 1)
    -1.0
    """
    return evaluate(key, space, state, UserFunction(f, space.modes), samples, method, mesh)["value"]


def q_norm(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """∫ Q dμ, a scalar that should be 1. By importance or rejection.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.q_norm(key, space, state).mean), 1)
    1.0
    """
    return evaluate(key, space, state, Norm(), samples, method, mesh, WEIGHTED_METHODS)["q_norm"]


def greens_function(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: Source,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> GreensFunction:
    """The two-point functions, from (i/2)⟨[γ_p, γ_q]⟩ = E_Q[X_pq] / λ_1. See `GreensFunction`.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.greens_function(key, space, state).normal.mean[0, 0].real), 1)
    1.0
    """
    return GreensFunction(**evaluate(key, space, state, TwoPoint(space), samples, method, mesh))


def rdm(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: Source,
    order: int = 2,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨a†_p1 … a†_pr a_q1 … a_qr⟩ for r = `order`: complex, with 2r axes of length M.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.rdm(key, space, state, order=2).mean[0, 1, 1, 0].real), 1)
    1.0
    """
    check_rdm_size(space.modes, order)
    if order == 1:
        return greens_function(key, space, state, samples, method=method, mesh=mesh).normal
    if order == 2:
        pairs = Rdm2(space, stored_draws(state, samples))
        return evaluate(key, space, state, pairs, samples, method, mesh)["rdm2"]
    operators = Operators(space, rdm_polynomial(space.modes, order))
    ascending = evaluate(key, space, state, operators, samples, method, mesh)["operators"]
    return ascending._with(*spread_estimate(ascending.mean, ascending.error, space.modes, order))


def density_correlations(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: Source,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨n_i n_j⟩, of shape (M, M).

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.density_correlations(key, space, state).mean[0, 1]), 1)
    1.0
    """
    observable = DensityCorrelations(space)
    return evaluate(key, space, state, observable, samples, method, mesh)["density_correlations"]


def majorana(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: Source,
    indices: Any,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r, for rows S of 2r distinct indices: (..., 2r) → (...).

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.majorana(key, space, state, [0, 2]).mean), 1)
    -1.0
    """
    strings = MajoranaStrings(space, checked_indices(indices, space.modes))
    return evaluate(key, space, state, strings, samples, method, mesh)["majorana"]


def correlation(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: Source,
    operator: Any,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨operator⟩ for any product of ladder and Majorana operators: a complex scalar.

    Write "3^" for a†_3, "3" for a_3 and "g3" for γ_3. OpenFermion's term tuples and its
    FermionOperator serve too. A list of K operators gives shape (K,). Odd products give 0.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.correlation(key, space, state, "0^ 1^ 1 0").mean.real), 1)
    1.0
    """
    polynomial, many = parse_operators(operator, space.modes)
    operators = Operators(space, polynomial)
    values = evaluate(key, space, state, operators, samples, method, mesh)["operators"]
    return values if many else values._with(values.mean[0], values.error[0])


def energy(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: Source,
    hamiltonian: Hamiltonian,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨H⟩, a scalar, for a quadratic or an interacting Hamiltonian.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.energy(key, space, state, fq.QuadraticHamiltonian(np.eye(2))).mean))
    2
    """
    return evaluate(key, space, state, Energy(space, hamiltonian), samples, method, mesh)["energy"]


def parity(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: Source,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨(−1)^N⟩ = ±E_Q[Pf X] / λ_M, a scalar. Outside the pure space its error grows fast with M.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.parity(key, space, state).mean))
    1
    """
    return evaluate(key, space, state, MajoranaStrings.parity(space), samples, method, mesh)[
        "parity"
    ]


def wehrl_entropy(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """−E_Q[ln Q], a scalar.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.wehrl_entropy(key, space, state).mean), 1)
    3.8
    """
    return evaluate(key, space, state, Entropies(space), samples, method, mesh)["wehrl_entropy"]


def relative_entropy(
    key: PRNGKeyArray,
    space: PhaseSpace,
    state: State,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """E_Q[ln w], a scalar: the divergence of Q from the Q of infinite temperature.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.relative_entropy(key, space, state).mean), 1)
    0.2
    """
    return evaluate(key, space, state, Entropies(space), samples, method, mesh)["relative_entropy"]
