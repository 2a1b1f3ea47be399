"""The energy from records that are inverted in NumPy, under `jit`, `vmap` and `grad`.

⟨H⟩ = Σ c_t ⟨O_t⟩ is linear in the couplings c_t. Its value and its error come from a callback, so
they are those that it has outside a transformation. Its slope in c_t is the estimate of ⟨O_t⟩.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fermiq_jax.common.arrays import is_traced, real_dtype
from fermiq_jax.engine.means import Inquiry
from fermiq_jax.errors import warn
from fermiq_jax.operators.hamiltonians import Hamiltonian, split_hamiltonian
from fermiq_jax.operators.products import Products
from fermiq_jax.operators.written import as_products


def traced_energy(records: Inquiry, hamiltonian: Hamiltonian) -> tuple[Array, Array]:
    """The mean and the error. The error has no derivative."""
    couplings, structure = jax.tree.flatten(hamiltonian)
    dtype = real_dtype()

    def on_the_host(*known: Array) -> np.ndarray:
        operator = as_products(jax.tree.unflatten(structure, [*map(np.asarray, known)]))
        found = records.every(operator)
        return np.array([found.mean.real[0], found.error.real[0]], dtype)

    traced = [index for index, array in enumerate(couplings) if is_traced(array)]

    def with_values(values: tuple[Array, ...]) -> list[Array]:
        given = dict(zip(traced, values, strict=True))
        return [given.get(index, array) for index, array in enumerate(couplings)]

    @jax.custom_jvp
    def estimate(*values: Array) -> Array:
        given = lax.stop_gradient(with_values(values))
        if not is_traced(given):
            return jnp.asarray(on_the_host(*given))
        shape = jax.ShapeDtypeStruct((2,), dtype)
        return jax.pure_callback(on_the_host, shape, *given, vmap_method="sequential")

    @estimate.defjvp
    def estimate_jvp(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        operators = list(
            _operators(jax.tree.unflatten(structure, with_values(values)), records.modes)
        )
        slope = sum(
            (change.ravel() * _means(records, operators[index]())).sum().real
            for index, change in zip(traced, changes, strict=True)
        )
        return estimate(*values), (slope * np.array([1, 0])).astype(dtype)

    mean, error = estimate(*(couplings[index] for index in traced))
    return mean, error


def _operators(hamiltonian: Hamiltonian, modes: int) -> Iterator[Callable[[], Products]]:
    """For each array of couplings in turn, the operators whose real parts it multiplies."""
    _, dense, terms = split_hamiltonian(hamiltonian, modes)

    def products(raised: int, lowered: int) -> Products:
        every = np.indices((modes,) * (raised + lowered)).reshape(raised + lowered, -1)
        return Products.of_ladders(raised, *every)

    yield lambda: products(1, 1)
    yield lambda: products(2, 0)
    yield lambda: Products(1).plus_constants(1)
    if dense is not None:
        yield lambda: products(2, 2)
    if terms is not None:
        # They hold half of each coefficient.
        count = len(terms.codes)
        yield lambda: Products(count).plus(terms.codes, 2, np.arange(count))


def _means(records: Inquiry, operators: Products) -> np.ndarray:
    found = records.records.means(operators)
    if not np.isnan(found.mean).any():
        return found.mean
    warn(
        "the settings do not cover every term whose coupling is traced. The slope in a parameter "
        "is right if they cover the operator ∂H/∂parameter, as its own estimate will show"
    )
    return records.records.projected(operators)
