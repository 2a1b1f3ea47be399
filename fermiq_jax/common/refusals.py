"""Refusals that must also hold under `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Bool, PyTree

from fermiq_jax.common.arrays import Numbers, is_traced
from fermiq_jax.errors import InputError


def refuse_if(
    condition: Bool[Numbers, ""], value: PyTree, message: Callable[[], str], key: str
) -> PyTree:
    """`value`, to be used from here on. A traced condition is checked when the program runs."""
    if is_traced(condition):
        return eqx.error_if(value, condition, message())
    if condition:
        raise InputError(message(), key)
    return value


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def without_a_gradient(tree: PyTree, message: str, key: str) -> PyTree:
    """`tree`, unless it is differentiated. It is for what steers the outcomes of measurements.

    Those jump as it changes, which a pathwise derivative would miss.
    """
    return tree


@without_a_gradient.defjvp
def _(message: str, key: str, primals: tuple, tangents: tuple) -> tuple:
    raise InputError(message, key)
