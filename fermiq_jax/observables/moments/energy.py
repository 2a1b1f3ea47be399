"""The energy ⟨H⟩ of a Hamiltonian of one and two bodies.

Written in Majorana operators, H = c + Σ_S c_S i^r γ_S over sets S of 2r = 2 or 4 indices. By the
moment formula, one draw X estimates it as c + Σ_S c_S Pf X_S / λ_r. Each draw is reduced to that
one number, so the error bar holds the correlations between the terms.
"""

from functools import partial
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, PyTree

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import (
    Numbers,
    Scalar,
    added_at,
    concrete,
    einsum,
    is_traced,
    matmul,
    namespace,
    on_host_if_known,
)
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.means import Inquiry
from fermiq_jax.engine.observable import Observable, Origin, Request, form_in
from fermiq_jax.engine.planner import Source
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.linear import Linear, inverse_factors
from fermiq_jax.observables.moments.traced_energy import traced_energy
from fermiq_jax.operators.hamiltonians import Hamiltonian, known_majorana_matrix, split_hamiltonian
from fermiq_jax.operators.products import Products, check_spins
from fermiq_jax.operators.terms import Indices
from fermiq_jax.operators.written import as_products
from fermiq_jax.spaces.coordinates import correlation_parts, majorana_form
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.kernels import minors
from fermiq_jax.states.state import State, means_in, modes_of


def energy(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    hamiltonian: Hamiltonian,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """⟨H⟩. Each draw gives one energy, so the error holds the correlations between the terms.

    Args:
        hamiltonian: Quadratic or interacting.
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`.

    Raises:
        InputError: If H has other modes than the space, and as for `fq.estimate.observe`.

    >>> dimer = fq.models.hubbard(2, interaction=4.0)
    >>> ground = fq.solve(dimer, electrons=(1, 1))
    >>> round(float(fq.estimate.energy(key, fq.SlaterSpace(2, (1, 1)), ground, dimer)), 1)
    -0.8
    """
    split_hamiltonian(hamiltonian, space.modes)
    observable = Energy.build(Request(space, hamiltonian))
    return observe(key, space, state, observable, samples, method=method, mesh=mesh)["energy"]


def exact_energy(state: State, hamiltonian: Hamiltonian) -> Float[Array, ""]:
    """⟨H⟩ = Tr[ρ H], exactly.

    Args:
        state: Any `fq.State`.
        hamiltonian: Quadratic or interacting.

    Returns:
        A real scalar.

    Raises:
        InputError: If the two have different modes.

    >>> full = fq.GaussianState.from_occupations([1])
    >>> float(fq.exact.energy(full, fq.QuadraticHamiltonian([[2]])))
    2.0
    """
    quadratic, two_body, terms = split_hamiltonian(hamiltonian, modes_of(state))
    h: PyTree
    a: Numbers
    x: PyTree = state.covariance
    given = known_majorana_matrix(quadratic)
    if given is None or is_traced(x):
        h = quadratic.h
        a = quadratic.majorana_matrix
    else:
        h = concrete(quadratic.h)
        a = given[0]
        x = concrete(x)
    # The two terms can cancel, so they meet in float64 where they are known.
    value = quadratic.constant + (h.trace().real / 2 - (a * x).sum() / 4)
    if terms is not None:
        interaction = means_in(state, Products(1, (terms,)))[0].real
        value = value + interaction.astype(min(value.dtype, interaction.dtype))
    return value if two_body is None else value + jnp.sum(two_body * state.rdm_of_order(2)).real


class Energy(Linear):
    """E = constant + linear · x + x · quadratic · x, where x lists the upper triangle of X.

    A sparse interaction adds Σ c_S Pf X_S over its `strings` of four Majoranas.
    """

    name = "energy"
    constant: Scalar
    linear: Float[Numbers, "entries"]
    quadratic: Float[Numbers, "entries entries"] | None
    strings: Indices = eqx.field(static=True)
    coefficients: Float[Numbers, "strings"]

    def __init__(self, space: Space, hamiltonian: Hamiltonian) -> None:
        one_body, two_body, terms = split_hamiltonian(hamiltonian, space.modes)
        h, delta, constant = map(on_host_if_known, (one_body.h, one_body.delta, one_body.constant))
        constant = constant + h.trace().real / 2
        a = majorana_form(h, delta)  # type: ignore[type-var]
        linear = -a[np.triu_indices(2 * space.modes, 1)] / 2
        self.factors = inverse_factors(space, 2, self.name)
        self.quadratic = None
        if two_body is not None:
            shift, slope, self.quadratic = _expand_two_body(on_host_if_known(two_body))
            constant = constant + shift
            linear = linear + slope
        strings = np.zeros((0, 4), int)
        self.coefficients = np.zeros(0)
        interaction = Products(1, (terms,) if terms else ()).in_strings(space.modes)
        for rows, c, _ in interaction.strings(space.modes):
            if rows.shape[1] == 0:
                constant = constant + c.real.sum()
            elif rows.shape[1] == 2:
                p, q = rows.T
                places = p * (4 * space.modes - p - 3) // 2 + q - 1
                linear = linear + added_at(len(linear), places, c.real)
            else:
                strings, self.coefficients = rows, c.real
        self.strings = Indices(strings)
        self.constant = namespace(constant).asarray(constant)
        self.linear = linear

    @classmethod
    def build(cls, request: Request) -> Observable:
        if request.hamiltonian is None:
            problem = "energy needs a Hamiltonian, and this state or subsystem has none"
            raise InputError(f"{problem}; add the key hamiltonian")
        if not is_traced(request.hamiltonian):
            check_spins(request.space, partial(as_products, request.hamiltonian))
        return _Unexpanded(request.space, request.hamiltonian)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        assert request.hamiltonian is not None
        return {"energy": exact_energy(state, request.hamiltonian)}

    def squared_norm(self, order: int) -> PyTree:
        if order == 1:
            return (self.linear**2).sum()
        sparse = (self.coefficients**2).sum() if len(self.coefficients) else 0
        if self.quadratic is None:
            return sparse
        # Each Pfaffian of four indices has six places in the symmetric form, at half its weight.
        return sparse + ((self.quadratic + self.quadratic.T) ** 2).sum() / 6

    @property
    def reads(self) -> Literal["points", "mean"]:
        return "mean" if self.quadratic is None and not len(self.coefficients) else "points"

    @property
    def floats(self) -> int:
        return len(self.coefficients)

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "lanes"]:
        x = sample.x[np.triu_indices(len(sample.x), 1)]
        energy = self.factors[1] * matmul(self.linear, x)
        if len(self.coefficients):
            pfaffians = tile.stage(lambda: minors(sample.x, self.strings.array))
            energy = energy + self.factors[2] * matmul(self.coefficients, pfaffians)
        if self.quadratic is None:
            return energy
        return energy + self.factors[2] * matmul(jnp.ones(len(x)), x * matmul(self.quadratic, x))

    def finish(self, mean: Numbers, error: Numbers) -> Entries:
        return {"energy": (mean + self.constant.astype(mean.dtype), error)}


class _Unexpanded(Observable):
    """The energy before its source is known. Only draws need the costly quadratic form."""

    name = Energy.name
    exact = staticmethod(Energy.exact)
    space: Space = eqx.field(static=True)
    hamiltonian: Hamiltonian

    def adapted(self, origin: Origin) -> Observable:
        if split_hamiltonian(self.hamiltonian, self.space.modes).dense is not None:
            what = "for a sampled energy with a dense interaction, the number of modes"
            limits.require(self.space.modes, limits.SAMPLED_TWO_BODY_MODES, what, "hamiltonian")
        return form_in(self.space, Energy)(self.space, self.hamiltonian).adapted(origin)

    def measure(self, sample: Sample, tile: Tile) -> PyTree:
        raise NotImplementedError("the planner puts the adapted form in its place")

    def from_means(self, records: Inquiry) -> Entries:
        if is_traced(self.hamiltonian):
            return {self.name: traced_energy(records, self.hamiltonian)}
        found = records.every(as_products(self.hamiltonian))
        return {self.name: (found.mean.real[0], found.error.real[0])}


def _expand_two_body(v: Inexact[Numbers, "m m m m"]) -> tuple[Array, Array, Array]:
    """Wick's theorem for an antisymmetrised V, by degree in X."""
    n = 2 * len(v)
    rows, columns = np.triu_indices(n, 1)
    upper = np.zeros((n, n, len(rows)), v.real.dtype)
    upper[rows, columns, np.arange(len(rows))] = 1
    a, b, c, d = correlation_parts(upper - upper.swapaxes(0, 1))
    normal = a + 1j * b
    anomalous = c + 1j * d
    v = v + 0j
    mean_field = v.trace(axis1=1, axis2=2)
    quadratic = 2 * einsum("pqrs,psx,qry->xy", v, normal, normal)
    quadratic += einsum("pqrs,qpx,rsy->xy", v, anomalous.conj(), anomalous)
    linear = 2 * einsum("ps,psx->x", mean_field, normal)
    return mean_field.trace().real / 2, linear.real, quadratic.real
