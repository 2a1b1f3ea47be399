"""Where things stood in release 0.1, so that programs and pickles written then keep working."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and the one that holds most of it now. Any public name is found in all of them.
_MODULES = {
    "estimate.averages": "estimate",
    "estimate.integrals": "estimate",
    "estimate.result": "engine.estimate",
    "formats": "files",
    "formats.fcidump": "interop.fcidump",
    "formats.interop": "interop",
    "formats.records": "store.records_file",
    "formats.samples": "store.draws_file",
    "kernels.plan": "kernels.tiling",
    "runs.results": "store.result_file",
    "space": "spaces",
    "states.checks": "checks",
    "states.dense": "states.expansion",
    "states.diagonalise": "solvers.diagonalise",
    "states.exact": "exact",
    "states.simulate": "experiment.simulate",
    "states.stored": "engine.stored",
    **{f"estimate.{name}": f"engine.{name}" for name in ("observable", "samplers")},
    **{f"states.{name}": f"operators.{name}" for name in ("hamiltonians", "models", "strings")},
    **{
        f"space.{name}": f"spaces.{name}"
        for name in ("base_law", "closed_forms", "coordinates", "phase_space")
    },
}
_STATE_METHODS = {
    "_weigher": "make_weigher",
    "_sampler": "make_sampler",
    "_moments": "majorana_moments",
    "_weight": "smooth_weight",
    "_rdm": "rdm_of_order",
    "_floats": "draw_floats",
    "_work": "draw_work",
    "_needs_eigenvalues": "needs_eigenvalues",
    "_has_direct_draws": "has_direct_draws",
}


def answer_to_old_names(state: type) -> None:
    """A state may define either name of a method, and is given the other."""
    own = dict(vars(state))
    for old, new in _STATE_METHODS.items():
        for given, missing in ((old, new), (new, old)):
            if given in own and missing not in own:
                setattr(state, missing, own[given])


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, old = name.partition(".")[::2]
        if package != __package__ or old not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package="." not in old)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        root = sys.modules[__package__]
        new = importlib.import_module(
            f".{_MODULES[module.__name__.partition('.')[2]]}", __package__
        )
        if not hasattr(module, "__path__"):
            vars(module).update({n: v for n, v in vars(new).items() if n[:2] != "__"})

        def public(name: str) -> Any:
            if name not in root.__all__:
                raise AttributeError(name)
            return getattr(root, name)

        vars(module)["__getattr__"] = public


def install() -> None:
    sys.meta_path.insert(0, _Finder())
