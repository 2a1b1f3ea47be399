"""The means of operators, with an error for each real and imaginary part, and how to ask for them.

Records whose shots do not follow Q give an observable no points. It asks them for the means of the
operators that it is made of.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np
from jaxtyping import Complex, Float, PyTree

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.errors import InputError
from fermiq_jax.operators.products import Products


class Parts(NamedTuple):
    """A complex quantity. Its two parts have separate errors."""

    real: Numbers
    imag: Numbers


def join_parts(tree: PyTree) -> PyTree:
    """Each `Parts` as one complex array. An infinite part spoils no other."""

    def join(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, Parts):
            return leaf
        if isinstance(leaf.real, jax.Array):
            return jax.lax.complex(leaf.real, leaf.imag)
        return np.stack(leaf, axis=-1).view(complex)[..., 0]

    return jax.tree.map(join, tree, is_leaf=lambda leaf: isinstance(leaf, Parts))


@dataclass(frozen=True)
class Means:
    """Of several operators. Each part of a mean has its own error, and is NaN if it is unknown."""

    mean: Complex[np.ndarray, "count"]
    error: Complex[np.ndarray, "count"]
    bias: Complex[np.ndarray, "count"] | None = None

    @classmethod
    def of_parts(cls, *arrays: Float[np.ndarray, "2 count"]) -> Self:
        """From the real parts and the imaginary ones, of each field."""
        return cls(*(join_parts(Parts(*own)) for own in arrays))


class GivesMeans(Protocol):
    """Records that are inverted for each operator."""

    @property
    def modes(self) -> int: ...

    def means(self, products: Products) -> Means: ...

    def projected(self, products: Products) -> Complex[np.ndarray, "count"]: ...

    def missing_term(self, products: Products, owner: int, part: int) -> tuple[int, int]: ...


class Inquiry:
    """What an observable asks of records. It keeps count of what they could not say.

    With `of_bias`, each bias stands in place of the error, and so is arranged as that would be.
    """

    def __init__(self, records: GivesMeans, name: str, of_bias: bool = False) -> None:
        self.records = records
        self.of_bias = of_bias
        self.name = name
        self.modes = records.modes
        self.needs_every = False
        self.has_gaps = False

    def _means(self, products: Products) -> Means:
        found = self.records.means(products)
        return Means(found.mean, found.bias) if self.of_bias and found.bias is not None else found

    def some(self, products: Products) -> Means:
        """The means, with NaN where the settings do not cover an entry of an array."""
        if self.needs_every or products.count == 1:
            return self.every(products)
        found = self._means(products)
        self.has_gaps |= bool(np.isnan(found.mean).any())
        return found

    def every(self, products: Products) -> Means:
        """The means, or an error that names a missing term."""
        found = self._means(products)
        for part, owner in np.argwhere(np.isnan([found.mean.real, found.mean.imag]))[:1]:
            term = products.text(self.records.missing_term(products, owner, part), self.modes)
            if part:
                missing = f"the imaginary part that comes from the term [{term}]"
                fix = "add the Hermitian conjugate to the operator, or a setting that measures it"
            else:
                missing = f"the term [{term}]"
                fix = "add a setting that measures it, or let fq.experiment.plan choose them"
            raise InputError(f"the settings do not cover {self.name}: they miss {missing}; {fix}")
        return found
