"""The float64 values of a module's arrays, kept in it while JAX is set to float32.

Work on the host needs them: levels that differ by less than float32 resolves, for one. They are a
static field, so they follow the module through `pickle` and `jax.tree.map`, and add no leaf to it.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from fermiq_jax.common.arrays import Module, changed, is_traced, to_device

_SINGLE = {"f": np.float32, "c": np.complex64, "i": np.int32, "u": np.uint32}


class Digits:
    """The leaves of some fields, as they were given.

    Any two are equal, as they are no part of a module's structure: `jit` must not compile again for
    new values. So they count only while they round to the leaves that the module holds.
    """

    def __init__(self, **leaves: np.ndarray) -> None:
        self.leaves = leaves

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Digits)

    def __hash__(self) -> int:
        return 0


def digits_field() -> Digits:
    """The declaration of the field `_digits`."""
    return eqx.field(static=True, default=Digits(), repr=False)


def with_device_arrays(**fields: PyTree) -> dict[str, PyTree]:
    """These fields, each of one leaf or None, as JAX holds them; and their `_digits`."""
    held = {name: jax.tree.map(to_device, field) for name, field in fields.items()}
    rounded = {
        name: np.array(given)
        for name, field in fields.items()
        for given, leaf in zip(jax.tree.leaves(field), jax.tree.leaves(held[name]), strict=True)
        if given.dtype != leaf.dtype
    }
    return held | {"_digits": Digits(**rounded)}


def with_digits(module: Module) -> Module:
    """A copy that holds NumPy's arrays in place of those that were rounded."""

    def restored(given: np.ndarray, field: PyTree) -> PyTree:
        leaves = jax.tree.leaves(field)
        known = len(leaves) == 1 and eqx.is_array(leaves[0]) and not is_traced(leaves)
        if known and np.array_equal(given.astype(_SINGLE[given.dtype.kind]), leaves[0]):
            return jax.tree.map(lambda _: given, field)
        return field

    kept = getattr(module, "_digits", Digits()).leaves
    fields = {name: restored(given, getattr(module, name)) for name, given in kept.items()}
    return changed(module, **fields) if fields else module
