"""The indices of Majorana strings i^r γ_S, and of reduced density matrices (RDMs).

The RDM of order r is ⟨a†_p1 … a†_pr a_q1 … a_qr⟩. It is antisymmetric in the p and in the q, so
only the entries whose indices rise are computed.
"""

import itertools
from typing import cast

import numpy as np
from jaxtyping import Array, Inexact, Int

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import as_numpy
from fermiq_jax.common.arrays import Numbers, namespace
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.operators.products import Products


def checked_indices(indices: Unchecked, modes: int) -> Int[np.ndarray, "*batch size"]:
    """Rows of an even number of distinct Majoranas."""
    array = as_numpy(indices, "indices")
    if array.dtype.kind not in "iu" or array.ndim == 0 or not array.size or array.shape[-1] % 2:
        raise InputError("indices must be integers of shape (..., 2r), with r ≥ 1", "indices")
    if array.min() < 0 or array.max() >= 2 * modes or (np.diff(np.sort(array)) == 0).any():
        raise InputError(f"indices must be distinct, and from 0 to {2 * modes - 1}", "indices")
    return array.astype(np.int32)


def check_rdm_size(modes: int, order: int) -> None:
    """Refuse an order that does not exist, or would not fit in memory."""
    if not isinstance(order, int | np.integer) or not 1 <= order <= max(modes, 2):
        raise InputError(f"order must be a whole number from 1 to {max(modes, 2)}", "order")
    limits.require(modes ** (2 * order), limits.RDM_ENTRIES, "the number of RDM entries", "order")


def rdm_operators(modes: int, order: int) -> Products:
    """a†_p1 … a†_pr a_q1 … a_qr for ascending p and q, q fastest."""
    subsets = np.array([*itertools.combinations(range(modes), order)], int).reshape(-1, order)
    p, q = np.indices((len(subsets),) * 2).reshape(2, -1)
    return Products.of_ladders(order, *subsets[p].T, *subsets[q].T)


def spread_rdm(
    values: Inexact[Numbers, "entries"], modes: int, order: int, signed: bool = True
) -> Inexact[Array, "..."]:
    """The full antisymmetric tensor, from its entries with ascending indices."""
    subsets = np.array(list(itertools.combinations(range(modes), order)), int).reshape(-1, order)
    if not len(subsets):
        return namespace(values).zeros((modes,) * 2 * order, values.dtype)
    place = np.zeros((modes,) * order, np.int32)
    sign = np.zeros((modes,) * order, np.int8)
    for permutation in itertools.permutations(range(order)):
        swaps = sum(a > b for a, b in itertools.combinations(permutation, 2))
        where = tuple(subsets[:, permutation].T)
        place[where] = np.arange(len(subsets))
        sign[where] = (-1) ** (swaps * signed)
    full = values.reshape(len(subsets), -1)[place.ravel()][:, place.ravel()]
    signs = np.outer(sign, sign)
    # An entry that is 0 by antisymmetry stays so, even where the others are unknown.
    full = namespace(full).where(signs != 0, full * signs.astype(values.dtype), 0)
    return cast(Array, full).reshape((modes,) * 2 * order)
