"""The names that a config may use. Each line says where its class lives, to load when named."""

import importlib
from typing import Any, TypeVar, get_args

from fermiq_jax.common import foreign
from fermiq_jax.errors import InputError

Kind = TypeVar("Kind", bound=type)

OBSERVABLES: dict[str, Any] = {
    "volume": "observables.integrals.mass:Mass",
    "normalization": "observables.integrals.mass:Mass",
    "q_norm": "observables.integrals.q_norm:Norm",
    "greens_function": "observables.moments.greens_function:TwoPoint",
    "rdm2": "observables.moments.rdm:Rdm2",
    "density_correlations": "observables.moments.densities:DensityCorrelations",
    "energy": "observables.moments.energy:Energy",
    "parity": "observables.moments.parity:Parity",
    "wehrl_entropy": "observables.integrals.entropy:Entropies",
    "operators": "observables.moments.operators:NamedOperators",
    "fidelity": "observables.overlaps.fidelity:Fidelity",
    "purity": "observables.overlaps.purity:Purity",
    "antiflatness": "observables.overlaps.antiflatness:Antiflatness",
}
STATES: dict[str, Any] = {
    "infinite_temperature": "config.states:InfiniteTemperature",
    "occupations": "config.states:Occupations",
    "quadratic": "config.models:Quadratic",
    "kitaev": "config.models:Kitaev",
    "bcs": "config.models:Bcs",
    "hubbard": "config.models:Hubbard",
    "fcidump": "config.models:Fcidump",
    "gaussian": "config.states:Gaussian",
    "mixture": "config.states:Mixture",
    "p_function": "config.states:PFunction",
    "statevector": "config.states:FockFile",
    "density_matrix": "config.states:FockFile",
    "ci": "config.states:Ci",
    "records": "config.states:Records",
}


def lookup(table: dict[str, Any], name: str) -> Any:
    if not isinstance(table[name], str):
        return table[name]
    module, kind = table[name].split(":")
    return getattr(importlib.import_module(f"fermiq_jax.{module}"), kind)


def register(kind: Kind) -> Kind:
    """Let `fq.run` use an `Observable` by its `name`, or a `StateSection` by its `type`.

    >>> @fq.register
    ... class One(fq.Observable):
    ...     name = "one"
    ...     def measure(self, sample, tile):
    ...         return jnp.ones(tile.lanes)
    >>> fq.run(dict(modes=1, estimate="one", samples=100)).estimates.one.mean
    1.0
    """
    bases = {base.__name__ for base in getattr(kind, "__mro__", ())}
    described: Any = kind
    if "Observable" in bases:
        table, names = OBSERVABLES, [described.name]
    elif "StateSection" in bases:
        table, names = STATES, [*get_args(described.model_fields["type"].annotation)]
    else:
        raise foreign.refusal(kind, "a subclass of fq.Observable or of fq.StateSection")
    if not names or not all(name.isidentifier() and name.islower() for name in names):
        raise InputError('give it a name in lower case, as name = "…" or type: Literal["…"]')
    for name in names:
        if isinstance(table.get(name), str):
            raise InputError(f"{name} is one of fermiq's own names; choose another")
        table[name] = kind
    return kind
