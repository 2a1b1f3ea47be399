"""⟨A⟩ for each operator A that a config names, by the moment formula."""

import abc
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from fermiq_jax.common import registry
from fermiq_jax.common.arrays import changed
from fermiq_jax.engine.means import Inquiry
from fermiq_jax.engine.moments import Moments
from fermiq_jax.engine.observable import Observable, Origin, Request
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.greens_function import GreensFunction
from fermiq_jax.observables.moments.strings import exact_correlation, operators_on
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State

# The entries of other estimates, and the key that a history keeps for itself.
_TAKEN = (
    *GreensFunction._fields,
    "relative_entropy",
    "excess_entropy",
    "log_volume",
    "log_normalization",
    "samples",
)
# Configs may have given these names to operators before they were estimates.
_LATER = {"spin_correlations"}


class ListedOperators(Observable):
    """The means of the operators that `listed` estimates, arranged into entries."""

    listed: Observable

    is_moment = property(lambda self: self.listed.is_moment)
    floats = property(lambda self: self.listed.floats)
    work = property(lambda self: self.listed.work)

    @abc.abstractmethod
    def arranged(self, means: PyTree, errors: PyTree) -> Entries:
        """From one complex mean and error for each operator."""

    def adapted(self, origin: Origin) -> Observable:
        return changed(self, listed=self.listed.adapted(origin))

    def measure(self, sample: Sample, tile: Tile) -> PyTree:
        return self.listed.measure(sample, tile)

    def group_means(self, sample: Sample, tile: Tile) -> PyTree:
        return self.listed.group_means(sample, tile)

    def error(self, moments: Moments) -> PyTree:
        return self.listed.error(moments)

    def doubts(self, moments: Moments) -> list[str]:
        return self.listed.doubts(moments)

    def finish(self, mean: PyTree, error: PyTree) -> Entries:
        return self.arranged(*self.listed.finish(mean, error)["operators"])

    def from_means(self, records: Inquiry) -> Entries:
        return self.arranged(*self.listed.from_means(records)["operators"])


class NamedOperators(ListedOperators):
    """One entry for each operator."""

    name = "operators"
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def build(cls, request: Request) -> Observable:
        if not request.operators:
            raise InputError('name them under the key operators, such as {hop: "0^ 1"}')
        return cls(
            operators_on(request.space, [*request.operators.values()]), (*request.operators,)
        )

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        operators = request.operators or {}
        values = np.asarray(exact_correlation(state, list(operators.values())))
        return dict(zip(operators, values, strict=True))

    @property
    def numbers(self) -> int:
        return 2 * len(self.names)

    def arranged(self, means: PyTree, errors: PyTree) -> Entries:
        return dict(zip(self.names, zip(means, errors, strict=True), strict=True))

    def from_means(self, records: Inquiry) -> Entries:
        records.needs_every = True
        return super().from_means(records)


def check_operators(operators: dict[str, str], space: Space, estimated: Sequence[str]) -> None:
    """Refuse a name that is taken, or an operator that the space cannot estimate."""
    for name, text in operators.items():
        if name.lower() in {*_TAKEN, *registry.OBSERVABLES} - (_LATER - set(estimated)):
            raise InputError("a built-in entry has this name; choose another", "operators", name)
        try:
            operators_on(space, [text])
        except InputError as error:
            raise InputError(str(error), "operators", name) from None
