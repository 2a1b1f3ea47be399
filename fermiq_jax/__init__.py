"""Monte Carlo sampling of fermionic Q-functions, in JAX.

Names load on first use, so the command answers at once and chooses devices before JAX starts.
"""

import importlib
from typing import Any

from fermiq_jax.version import __version__ as __version__

_MODULES = {
    "closed_forms": "spaces.closed_forms",
    "estimate": "estimate",
    "exact": "exact",
    "fit": "fit",
    "interop": "interop.hamiltonians",
    "models": "operators.models",
    "plots": "plots",
}
_NAMES = {
    "errors": "FermiqWarning InputError",
    "engine.estimate": "Estimate GreensFunction",
    "interop.fcidump": "read_fcidump",
    "store.records_file": "open_records save_records",
    "store.draws_file": "open_samples",
    "kernels.pfaffian": "pfaffian slog_pfaffian",
    "kernels.tiling": "kernels_for",
    "store.result_file": "Result load",
    "runs.runner": "run",
    "spaces.coordinates": (
        "correlations_from_x from_interleaved in_domain sigma_from_x to_interleaved "
        "x_from_correlations x_from_sigma x_from_zeta zeta_from_x"
    ),
    "spaces.phase_space": "PhaseSpace",
    "states.expansion": "gaussian_operator",
    "states.density": "DensityMatrix",
    "solvers.diagonalise": "solve",
    "states.gaussian": "GaussianState",
    "operators.hamiltonians": "InteractingHamiltonian QuadraticHamiltonian",
    "states.mixture": "Mixture",
    "states.p_function": "PFunction",
    "states.q_function": "log_q overlap sample_q",
    "experiment.simulate": "simulate_records",
    "states.state": "State",
    "experiment.records": "Draws Records",
    "states.vector": "StateVector",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
