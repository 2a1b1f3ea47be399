"""Operators that a config names."""

from typing import Any

import equinox as eqx
import numpy as np

from fermiq_jax import registry
from fermiq_jax.engine.observable import Entries, Observable, Parts, Request
from fermiq_jax.errors import InputError
from fermiq_jax.observables.greens_function import GreensFunction
from fermiq_jax.observables.strings import Operators, exact_correlation
from fermiq_jax.operators.strings import parse_operators
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State

# The entries of other estimates, and the key that a history keeps for itself.
_TAKEN = (*GreensFunction._fields, "relative_entropy", "log_volume", "log_normalization", "samples")


class NamedOperators(Operators):
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, space: Space, operators: dict[str, str]) -> None:
        super().__init__(space, parse_operators(list(operators.values()), space.modes)[0])
        self.names = tuple(operators)

    @classmethod
    def build(cls, request: Request) -> Observable:
        if not request.operators:
            raise InputError('name them under the key operators, such as {hop: "0^ 1"}')
        return cls(request.space, request.operators)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, Any]:
        operators = request.operators or {}
        values = np.asarray(exact_correlation(state, list(operators.values())))
        return dict(zip(operators, values, strict=True))

    @property
    def numbers(self) -> int:
        return 2 * len(self.names)

    def finish(self, mean: Parts, error: Parts) -> Entries:
        means, errors = super().finish(mean, error)[self.name]
        return dict(zip(self.names, zip(means, errors, strict=True), strict=True))


def check_operators(operators: dict[str, str], modes: int) -> None:
    for name, text in operators.items():
        if name.lower() in (*_TAKEN, *registry.OBSERVABLES):
            raise InputError("a built-in entry has this name; choose another", "operators", name)
        try:
            parse_operators(text, modes)
        except InputError as error:
            raise InputError(str(error), "operators", name) from None
