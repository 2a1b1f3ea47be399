"""What `Estimate.derived` needs of an array of moments: the operator behind each entry.

The error of any sum of the entries is then that of the sum of their operators, from the same
records. Each function here takes one array of indices for each axis of its estimate.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Int
from scipy import sparse

from fermiq_jax.common.arrays import is_traced
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.inverted import Inverted
from fermiq_jax.engine.observable import form_in
from fermiq_jax.engine.propagation import Uncertainties
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import collect_warnings
from fermiq_jax.observables.moments.sums import Operators
from fermiq_jax.operators.products import Products

Index = Int[np.ndarray, "entries"]
Entries = Callable[..., Products]


def derivable(estimate: Estimate, source: Unchecked, entries: Entries) -> Estimate:
    """The same estimate, with a covariance if its source is records or stored draws."""
    if not isinstance(source, Stored) or is_traced((estimate, source)):
        return estimate
    shape = np.shape(estimate.mean) or (1,)
    covariance = functools.partial(_errors_of_sums, source, entries, shape)
    return estimate._with_covariance(covariance)  # noqa: SLF001


def _errors_of_sums(
    records: Stored, entries: Entries, shape: tuple[int, ...], weights: sparse.csr_array
) -> Uncertainties:
    used = np.flatnonzero(np.diff(weights.indptr))
    sums = entries(*np.unravel_index(used, shape)).combined(weights[used])
    # The estimate itself has given these warnings.
    with collect_warnings([]):
        if isinstance(records, Inverted):
            means = records.means_of_sums(
                sums, lambda: entries(*np.indices(shape).reshape(len(shape), -1))
            )
            return means.error.real, None if means.bias is None else means.bias.real
        space = records.space
        observable = form_in(space, Operators)(space, sums)
        found = observe(jax.random.key(0), space, records, observable)["operators"]
    return np.asarray(found.error.real, float), None


def densities(i: Index, j: Index | None = None) -> Products:
    """n_i n_j, or n_i."""
    return Products.of_densities(i, i if j is None else j)


def listed(operators: Callable[[], Products], shape: tuple[int, ...], *index: Index) -> Products:
    """Some of those operators, which fill an array of that shape."""
    every = operators()
    chosen = np.ravel_multi_index(index, shape or (1,))
    return every.combined(sparse.eye_array(every.count, format="csr")[:, chosen])
