"""Objects of OpenFermion, PySCF, ffsim and Qiskit. None of those libraries is imported."""

from fermiq_jax.interop.hamiltonians import from_integrals, from_openfermion, from_spin_integrals
from fermiq_jax.interop.states import from_ffsim, from_pyscf, from_qiskit, to_pyscf_rdms

__all__ = [
    "from_ffsim",
    "from_integrals",
    "from_openfermion",
    "from_pyscf",
    "from_qiskit",
    "from_spin_integrals",
    "to_pyscf_rdms",
]
