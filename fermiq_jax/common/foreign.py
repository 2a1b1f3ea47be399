"""Objects of other libraries, known by their types. None of those libraries is imported."""

import typing
from typing import TypeAlias

from fermiq_jax.errors import InputError

# What a user passed, or a file held, before it has been checked.
Unchecked: TypeAlias = typing.Any  # noqa: TID251
# A mapping as a JSON file holds it.
Json: TypeAlias = dict[str, Unchecked]

_TO_FERMIONS = "apply openfermion.reverse_jordan_wigner, if that is the encoding that made it"
_BY_TERMS = "write its terms as a FermionOperator of OpenFermion, in fermiq's order of modes"
# What to do with each kind, wherever fermiq cannot take it as it is.
_CONVERSIONS = {
    "openfermion.QubitOperator": _TO_FERMIONS,
    "openfermion.IsingOperator": f"make it a QubitOperator, and {_TO_FERMIONS}",
    "openfermion.DOCIHamiltonian": "it acts on pairs; use the molecule's InteractionOperator",
    "openfermion.BosonOperator": "it acts on bosons, and fermiq knows only fermions",
    "openfermion.QuadOperator": "it acts on bosons, and fermiq knows only fermions",
    "openfermion.InteractionRDM": "it holds expectation values; pass the InteractionOperator",
    "openfermion.MolecularData": "pass its get_molecular_hamiltonian() to from_openfermion",
    "openfermion.PolynomialTensor": "convert it with fq.interop.from_openfermion",
    "openfermion.FermionOperator": "convert it with fq.interop.from_openfermion",
    "openfermion.MajoranaOperator": "convert it with fq.interop.from_openfermion",
    "openfermion.DiagonalCoulombHamiltonian": "convert it with fq.interop.from_openfermion",
    "ffsim": "convert it with fq.interop.from_ffsim",
    "pyscf.CASBase": "convert it with fq.interop.from_pyscf",
    "pyscf.FCIvector": "pass it to fq.CIVector, or to fq.interop.from_pyscf",
    "pyscf.SCIvector": "expand it with pyscf.fci.selected_ci.to_fci, for fq.interop.from_pyscf",
    "qiskit.Statevector": "convert it with fq.interop.from_qiskit",
    "qiskit.DensityMatrix": "convert it with fq.interop.from_qiskit",
    "qiskit.QuantumCircuit": "pass qiskit.quantum_info.Statevector of it to from_qiskit",
    "qiskit.StabilizerState": "pass the Statevector of its circuit to from_qiskit",
    "qiskit": f"it acts on qubits; {_BY_TERMS}",
    "qiskit_nature": f"its up modes usually come first; {_BY_TERMS}",
    "cirq": f"it acts on qubits; pass a state's array, or {_BY_TERMS}",
    "qutip": "pass a state's .full(), if its qubits are Jordan-Wigner modes",
    "tenpy": (
        "whole matrix-product states are not sampled, as that is believed hard; take a window of "
        "up to 12 modes, as in docs/how-to/tenpy.md"
    ),
}


def kinds(value: Unchecked) -> list[str]:
    """Its class and that class's bases, each as "library.Class"."""
    return [f"{c.__module__.partition('.')[0]}.{c.__name__}" for c in type(value).__mro__]


def is_a(value: Unchecked, *names: str) -> bool:
    """Whether it is an instance of a class that is named as library.Class."""
    return not set(names).isdisjoint(kinds(value))


def conversion(value: Unchecked) -> str | None:
    """What to do with an object of a known library."""
    names = kinds(value)
    libraries = (name.partition(".")[0] for name in names)
    return next((_CONVERSIONS[n] for n in (*names, *libraries) if n in _CONVERSIONS), None)


def refusal(value: Unchecked, expected: str, *key: str | int) -> InputError:
    """The error for an object of the wrong kind, with its conversion if one is known."""
    name = kinds(value)[0].removeprefix("builtins.")
    fix = conversion(value)
    return InputError(f"expected {expected}, not a {name}" + (f"; {fix}" if fix else ""), *key)
