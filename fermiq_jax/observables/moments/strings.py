"""Products of Majorana and ladder operators of any order, by ⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray, PyTree

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.inverted import Inquiry
from fermiq_jax.engine.observable import Observable, Parts, form_in, join_parts
from fermiq_jax.engine.planner import Source
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.from_means import strings_of
from fermiq_jax.observables.moments.linear import Factors, Linear, log_factors
from fermiq_jax.operators.products import Products
from fermiq_jax.operators.strings import (
    Polynomial,
    as_list,
    checked_indices,
    parse_operators,
    rdm_polynomial,
)
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.kernels import minors
from fermiq_jax.states.state import State, modes_of


def majorana(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    indices: Unchecked,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r, the moment formula itself.

    Args:
        indices: Rows S of 2r distinct Majoranas, (..., 2r).
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A real `Estimate`, (...).

    Raises:
        InputError: If an index repeats or does not exist, and as for `fq.estimate.observe`.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.majorana(key, space, state, [0, 2]).mean), 1)
    -1.0
    """
    strings = MajoranaStrings(space, checked_indices(indices, space.modes))
    return observe(key, space, state, strings, samples, method=method, mesh=mesh)["majorana"]


def correlation(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    operator: Unchecked,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨operator⟩, for any product of ladder and Majorana operators, or a sum of those.

    Args:
        operator: Write "3^" for a†_3, "3" for a_3 and "g3" for γ_3. A sum is "0.5 [0^ 1] - 1j [1^
            0]". OpenFermion's term tuples, FermionOperator and MajoranaOperator serve too, and so
            does a list of K operators.
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A complex `Estimate`: a scalar, or (K,). Odd products give 0.

    Raises:
        InputError: If the text cannot be read, or in a `SlaterSpace` a term changes the numbers,
            and as for `fq.estimate.observe`.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.correlation(key, space, state, "0^ 1^ 1 0").mean.real), 1)
    1.0
    """
    listed, many = as_list(operator)
    operators = operators_on(space, listed)
    values = observe(key, space, state, operators, samples, method=method, mesh=mesh)["operators"]
    return values if many else values.with_values(values.mean[0], values.error[0])


def operators_on(space: Space, operators: Sequence[Unchecked]) -> Observable:
    """The observable whose one entry lists the means of these operators."""
    return form_in(space, Operators).of(space, operators)


def exact_majorana(state: State, indices: Unchecked) -> Float[Array, "*batch"]:
    """⟨i^r γ_S⟩, exactly.

    Args:
        state: Any `fq.State`.
        indices: Rows S of 2r distinct Majoranas, (..., 2r).

    Returns:
        A real array, (...).

    Raises:
        InputError: If an index repeats or does not exist.

    >>> float(fq.exact.majorana(fq.GaussianState.from_occupations([0.25]), [0, 1]))
    0.5
    """
    indices = checked_indices(indices, modes_of(state))
    return state.majorana_moments(indices.reshape(-1, indices.shape[-1])).real.reshape(
        indices.shape[:-1]
    )


def exact_correlation(state: State, operator: Unchecked) -> Complex[Array, "*count"]:
    """⟨operator⟩, exactly.

    Args:
        state: Any `fq.State`.
        operator: As for `fq.estimate.correlation`.

    Returns:
        A complex scalar, or (K,) for a list.

    Raises:
        InputError: If the operator cannot be read.

    >>> float(fq.exact.correlation(fq.GaussianState.from_occupations([0.25]), "0^ 0").real)
    0.25
    """
    polynomial, many = parse_operators(operator, modes_of(state))
    values = polynomial.expectation(state.majorana_moments)
    return values if many else values[0]


class _Strings(Linear):
    """Scaling X by `roots`, λ_r^(−1/r), keeps high orders within float32's range."""

    roots: Factors

    def __init__(self, space: Space, highest: int) -> None:
        self.roots = np.exp(
            -log_factors(space, highest, self.name) / np.arange(highest + 1).clip(1)
        )
        self.factors = np.ones(highest + 1)

    def moments(self, x: Array, indices: np.ndarray, tile: Tile) -> Float[Array, "count lanes"]:
        r = indices.shape[1] // 2
        return tile.stage(lambda: self.factors[r] * minors(x * self.roots[r], indices))


class MajoranaStrings(_Strings):
    """Strings of one length, by their indices."""

    name = "majorana"
    indices: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, space: Space, indices: Int[np.ndarray, "*batch size"]) -> None:
        super().__init__(space, indices.shape[-1] // 2)
        self.shape = indices.shape[:-1]
        self.indices = tuple(map(tuple, indices.reshape(math.prod(self.shape), -1).tolist()))

    @property
    def floats(self) -> int:
        return len(self.indices) * len(self.indices[0]) ** 2

    def reach(self, order: int) -> PyTree:
        return np.ones(len(self.indices)) if 2 * order == len(self.indices[0]) else 0

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "count lanes"]:
        return self.moments(sample.x, np.array(self.indices), tile)

    def finish(self, mean: Numbers, error: Numbers) -> Entries:
        return {self.name: (mean.reshape(self.shape), error.reshape(self.shape))}

    def from_means(self, records: Inquiry) -> Entries:
        found = records.some(strings_of(np.array(self.indices), records.modes))
        return self.finish(found.mean.real, found.error.real)


class Operators(_Strings):
    """Sums of strings, each summed within the draw."""

    name = "operators"
    polynomial: Polynomial = eqx.field(static=True)

    def __init__(self, space: Space, polynomial: Polynomial) -> None:
        super().__init__(space, len(polynomial.strings[-1]) // 2)
        self.polynomial = polynomial

    @classmethod
    def of(cls, space: Space, operators: Sequence[Unchecked]) -> Self:
        """For operators in any of the forms that `correlation` takes."""
        return cls(space, parse_operators(list(operators), space.modes)[0])

    @classmethod
    def of_rdm(cls, space: Space, order: int) -> Self:
        """For the entries of an RDM whose indices ascend."""
        return cls(space, rdm_polynomial(space.modes, order))

    @property
    def floats(self) -> int:
        return self.polynomial.size

    def reach(self, order: int) -> Parts:
        strings = self.polynomial.strings
        rows = self.polynomial.terms
        chosen = [np.array([c for s, c in row if len(strings[s]) == 2 * order]) for row in rows]
        return Parts(
            *(np.array([part(c) @ part(c) for c in chosen]) for part in (np.real, np.imag))
        )

    def measure(self, sample: Sample, tile: Tile) -> Parts:
        moments = functools.partial(self.moments, sample.x, tile=tile)
        values = self.polynomial.expectation(moments, identity=jnp.zeros(tile.lanes))
        return tile.stage(lambda: Parts(values.real, values.imag))

    def finish(self, mean: Parts, error: Parts) -> Entries:
        value = join_parts(mean)
        constants = self.polynomial.constants.astype(value.dtype)
        return {self.name: (value + constants, join_parts(error))}

    def from_means(self, records: Inquiry) -> Entries:
        found = records.some(Products.of_polynomial(self.polynomial, records.modes))
        return {self.name: (found.mean, found.error)}
