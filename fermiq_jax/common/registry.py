"""The names that a config may use. Each line says where its class lives, to load when named."""

import importlib
from collections.abc import Mapping
from typing import TypeVar, get_args

from fermiq_jax.common import foreign
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError

Kind = TypeVar("Kind", bound=type)
# A class, or where it lives, as "module:Class".
Entry = type | str

OBSERVABLES: dict[str, Entry] = {
    "volume": "observables.integrals.mass:Mass",
    "normalization": "observables.integrals.mass:Mass",
    "q_norm": "observables.integrals.q_norm:Norm",
    "greens_function": "observables.moments.greens_function:TwoPoint",
    "rdm2": "observables.moments.rdm:Rdm2",
    "density_correlations": "observables.moments.densities:DensityCorrelations",
    "spin_correlations": "observables.moments.spins:SpinCorrelations",
    "energy": "observables.moments.energy:Energy",
    "parity": "observables.moments.parity:Parity",
    "wehrl_entropy": "observables.integrals.entropy:Entropies",
    "operators": "observables.moments.operators:NamedOperators",
    "fidelity": "observables.overlaps.fidelity:Fidelity",
    "purity": "observables.overlaps.purity:Purity",
    "antiflatness": "observables.overlaps.antiflatness:Antiflatness",
}
# Only a simulation gives these.
SIMULATED = (
    *("occupations", "density", "double_occupancy", "compressibility", "specific_heat"),
    *("spin_by_distance", "charge_by_distance", "spin_structure_factor", "charge_structure_factor"),
)
STATES: dict[str, Entry] = {
    "infinite_temperature": "config.states:InfiniteTemperature",
    "occupations": "config.states:Occupations",
    "neel": "config.states:Pattern",
    "density_wave": "config.states:Pattern",
    "domain_wall": "config.states:Pattern",
    "quadratic": "config.models:Quadratic",
    "kitaev": "config.models:Kitaev",
    "bcs": "config.models:Bcs",
    "hubbard": "config.models:Hubbard",
    "operator": "config.models:Operator",
    "fcidump": "config.models:Fcidump",
    "gaussian": "config.states:Gaussian",
    "mixture": "config.states:Mixture",
    "p_function": "config.states:PFunction",
    "statevector": "config.states:FockFile",
    "density_matrix": "config.states:FockFile",
    "ci": "config.states:Ci",
    "records": "config.states:Records",
}

SPACES: dict[str, Entry] = {
    "gaussian": "spaces.phase_space:PhaseSpace",
    "slater": "spaces.slater:SlaterSpace",
}

ENSEMBLES: dict[str, Entry] = {
    "permutations": "experiment.ensembles.built_in:Permutations",
    "haar": "experiment.ensembles.built_in:Haar",
    "orbitals": "experiment.ensembles.built_in:Orbitals",
    "spin-orbitals": "experiment.ensembles.built_in:SpinOrbitals",
}

# What any state may be converted to: a dense matrix, or itself after a rotation of the Majoranas.
GENERAL_STATES: dict[str, Entry] = {
    "matrix": "states.fock.density:DensityMatrix",
    "rotated": "states.rotated:Rotated",
}

# A program may have registered these names before fermiq had them, and then its own class stands.
_LATER = ("spin_correlations", "operator", "neel", "density_wave", "domain_wall")


def estimates() -> list[str]:
    """The names that `estimate` may take."""
    return list(dict.fromkeys([*OBSERVABLES, *SIMULATED]))


def lookup(table: Mapping[str, Entry], name: str) -> Unchecked:
    """The class of that name, which is imported now if it has not been."""
    entry = table[name]
    if not isinstance(entry, str):
        return entry
    module, kind = entry.split(":")
    return getattr(importlib.import_module(f"fermiq_jax.{module}"), kind)


def register(kind: Kind) -> Kind:
    """Let configs and files use a class of your own by its name. It serves as a decorator.

    Args:
        kind: An `Observable`, a `Space` or an `Ensemble` with a `name`, or a `StateSection` with a
            `type`.

    Returns:
        The same class.

    Raises:
        InputError: If it has no name in lower case, or takes one of fermiq's own.

    >>> @fq.register
    ... class One(fq.Observable):
    ...     name = "one"
    ...     def measure(self, sample, tile):
    ...         return jnp.ones(tile.lanes)
    >>> fq.run(dict(modes=1, estimate="one", samples=1000)).estimates.one.mean
    1.0
    """
    bases = {base.__name__ for base in getattr(kind, "__mro__", ())}
    tables = {
        "Observable": OBSERVABLES,
        "StateSection": STATES,
        "Space": SPACES,
        "Ensemble": ENSEMBLES,
    }
    table = next((table for base, table in tables.items() if base in bases), None)
    if table is None:
        raise foreign.refusal(kind, f"a subclass of one of fq.{', fq.'.join(tables)}")
    fields = getattr(kind, "model_fields", None)
    names = get_args(fields["type"].annotation) if fields else [getattr(kind, "name", "")]
    if not names or not all(name.isidentifier() and name.islower() for name in names):
        raise InputError('give it a name in lower case, as name = "…" or type: Literal["…"]')
    for name in names:
        if isinstance(table.get(name), str) and name not in _LATER:
            raise InputError(f"{name} is one of fermiq's own names; choose another")
        table[name] = kind
    return kind
