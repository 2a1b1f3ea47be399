"""An array of correlations, from the operators that it needs and how to arrange their means.

That is all that a subclass says. It then serves draws in either space, by the moment formula, and
records of random or chosen settings, with its exact value and with `Estimate.derived`.
"""

import abc
import functools
from typing import Self

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.observable import Request, form_in
from fermiq_jax.engine.planner import Source
from fermiq_jax.engine.summation import Entries
from fermiq_jax.observables.moments import derived
from fermiq_jax.observables.moments.operators import ListedOperators
from fermiq_jax.observables.moments.sums import Operators
from fermiq_jax.operators.products import Products
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State, means_in, modes_of


class Correlation(ListedOperators):
    """A real array, each of whose entries is the mean of a Hermitian operator."""

    modes: int = eqx.field(static=True)

    @staticmethod
    @abc.abstractmethod
    def operators(modes: int) -> Products:
        """The distinct operators."""

    @staticmethod
    @abc.abstractmethod
    def places(modes: int) -> Int[np.ndarray, "..."]:
        """For each entry of the array, the number of its operator."""

    @classmethod
    def build(cls, request: Request) -> Self:
        space = request.space
        return cls(form_in(space, Operators)(space, cls.operators(space.modes)), space.modes)

    @classmethod
    def estimated(
        cls,
        key: PRNGKeyArray,
        space: Space,
        state: Source,
        samples: int | None,
        method: str,
        mesh: Mesh | None,
    ) -> Estimate:
        observable = cls.build(Request(space))
        found = observe(key, space, state, observable, samples, method=method, mesh=mesh)
        return derived.derivable(
            found[cls.name], state, functools.partial(cls._entries, space.modes)
        )

    @classmethod
    def exactly(cls, state: State) -> Float[Array, "..."]:
        modes = modes_of(state)
        return means_in(state, cls.operators(modes)).real[cls.places(modes)]

    @classmethod
    def exact(cls, request: Request, state: State) -> dict[str, PyTree]:
        return {cls.name: cls.exactly(state)}

    @classmethod
    def _entries(cls, modes: int, *index: derived.Index) -> Products:
        every = functools.partial(cls.operators, modes)
        places = cls.places(modes)
        return derived.listed(every, (places.max() + 1,), places[index])

    @property
    def numbers(self) -> int:
        return self.places(self.modes).size

    def arranged(self, means: PyTree, errors: PyTree) -> Entries:
        places = self.places(self.modes)
        return {self.name: (means.real[places], errors.real[places])}
