"""Antisymmetric matrices as their upper triangles, row by row."""

import math

import numpy as np
from jaxtyping import Array, Float


def to_triangle(x: Float[Array, "n n *lanes"]) -> Float[Array, "pairs *lanes"]:
    """The entries above the diagonal."""
    return x[np.triu_indices(len(x), 1)]


def from_triangle(entries: Float[Array, "pairs *lanes"]) -> Float[Array, "n n *lanes"]:
    """The matrices with this upper triangle."""
    n = math.isqrt(2 * len(entries)) + 1
    place = np.zeros((n, n), np.int32)
    place[np.triu_indices(n, 1)] = np.arange(len(entries))
    sign = np.sign(np.arange(n) - np.arange(n)[:, None]).astype(entries.dtype)
    return entries[place + place.T] * sign.reshape(n, n, *[1] * (entries.ndim - 1))
