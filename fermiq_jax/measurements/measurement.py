"""A measurement: some operators, and how their means are arranged.

That is all that it must say. Draws and records give those means by the moment formula
⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r, and a simulation by Wick's theorem at each of its points. Either way
may have a fast path.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Inexact, Int, PyTree

from fermiq_jax.common.arrays import Numbers, einsum
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.observable import Observable, Request, Sites
from fermiq_jax.errors import InputError, under_key
from fermiq_jax.measurements.couplings import Couplings
from fermiq_jax.measurements.point import Point
from fermiq_jax.operators.lattice import Lattice
from fermiq_jax.operators.parsing import as_list, parsed
from fermiq_jax.operators.products import Products


class Listing(NamedTuple):
    """Distinct operators, and arrays that hold the number of one in each entry."""

    operators: Products
    places: PyTree[Int[np.ndarray, "..."]]

    @classmethod
    def of(cls, written: Unchecked, modes: int) -> "Listing":
        """From what `Measurement.operators` gives."""
        parts: list[Products] = []

        def numbered(own: Unchecked) -> np.ndarray:
            listed, many = as_list(own)
            if many:
                rows = [*map(numbered, listed)]
                if len({row.shape for row in rows}) > 1:
                    raise InputError("these lists of operators are ragged; make them equal")
                return np.array(rows)
            parts.append(parsed(listed, modes))
            return np.array(len(parts) - 1)

        def named(name: str) -> np.ndarray:
            with under_key("operators", name):
                return numbered(written[name])

        places = (
            {name: named(name) for name in written}
            if isinstance(written, dict)
            else numbered(written)
        )
        return cls(Products.joined(parts), places)

    def placed(self, means: Numbers) -> PyTree:
        """From one value for each operator."""
        return jax.tree.map(lambda places: means[places], self.places)


class Measurement(eqx.Module):
    """Something to estimate from draws, from records and in simulations of any size.

    A subclass gives its `name` and `operators`, and perhaps `arranged`. It knows its `modes`, and
    the `lattice` of a Hubbard model.

    >>> @fq.register
    ... class Imbalance(fq.Measurement):
    ...     name = "imbalance"
    ...     def operators(self):
    ...         return [f"{j}^ {j}" for j in range(self.modes)]
    ...     def arranged(self, n):
    ...         return (n[::2].sum() - n[1::2].sum()) / n.sum()
    >>> state = dict(type="occupations", n=[0.75, 0.25])
    >>> round(fq.run(dict(state=state, estimate="imbalance")).estimates.imbalance.mean, 1)
    0.5
    """

    #: What `estimate:` calls it, and the name of its entry.
    name: ClassVar[str] = "value"
    # Its fast path for draws and records.
    on_draws: ClassVar[type[Observable] | None] = None
    # Whether its fast path gives real means, as those of Hermitian operators are.
    is_real: ClassVar[bool] = True
    # Whether it rests on Wick's theorem beyond two bodies, which Wigner points lack.
    needs_states: ClassVar[bool] = False
    # Whether it sees all the modes, whichever are kept.
    takes_the_whole: ClassVar[bool] = False
    # Whether it is reported, and not only watched by a method.
    has_entries: ClassVar[bool] = True
    # How many independent points it takes at once.
    copies: ClassVar[int] = 1
    # Whether the jackknife holds all of its error.
    is_derivable: ClassVar[bool] = True

    sites: Sites = eqx.field(static=True)

    @classmethod
    def build(cls, request: Request) -> "Measurement":
        return cls(request.sites)

    @property
    def modes(self) -> int:
        return self.sites.modes

    @property
    def lattice(self) -> Lattice | None:
        return self.sites.lattice

    def operators(self) -> Unchecked:
        """One as `fq.estimate.correlation` takes it, nested lists of them, or those by name."""
        raise InputError(f"{self.name} needs a simulation; give a hubbard state with beta")

    def arranged(self, means: PyTree) -> PyTree:
        """The result, or results by name, from the means in the layout of `operators`.

        It is any smooth function, in operations that both NumPy's arrays and JAX's have. The means
        are real if all the operators are Hermitian.
        """
        return means

    def listing(self) -> Listing:
        written = self.operators()
        return written if isinstance(written, Listing) else Listing.of(written, self.modes)

    def entries(self, means: PyTree) -> dict[str, PyTree]:
        found = self.arranged(means)
        return dict(found) if isinstance(found, Mapping) else {self.name: found}

    # The fast path of a simulation

    @property
    def turns_a_spin(self) -> bool:
        # Whether it changes n↑ − n↓ by 2, on one site or between two times.
        return False

    @property
    def adds_a_pair(self) -> bool:
        # The same for n↑ + n↓.
        return False

    @property
    def is_of_spins(self) -> bool:
        # Whether it follows the directions of the local moments.
        return self.turns_a_spin

    def at(self, point: Point, couplings: Couplings) -> PyTree:
        # The values at one point, which `condensed` takes to those of the operators.
        raise NotImplementedError

    def condensed(self, sums: PyTree) -> PyTree:
        # A linear map to fewer numbers, which is made once in a round.
        return sums

    def weighted_sum(
        self, points: Point, weights: Inexact[Array, "copies count"], couplings: Couplings
    ) -> PyTree:
        values = jax.vmap(jax.vmap(lambda point: self.at(point, couplings)))(points)
        sums = jax.tree.map(lambda a: einsum("cp,cp...->...", weights, a), values)
        return jax.tree.map(lambda a: a.real if self.is_real else a, sums)

    def near(self, mean: PyTree) -> Self:
        # Ready to give its entries for means near these.
        return self

    def is_unresolved(self, found: dict[str, Estimate]) -> Numbers | bool:
        # Whether a few samples carry its mean, so that the error bar cannot hold.
        return False

    def with_own_noise(self, errors: dict[str, PyTree]) -> dict[str, PyTree]:
        # With the error of any draws that `near` made.
        return errors
